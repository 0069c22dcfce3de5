/**
 * The routers that hear each other on one backend bus, over the connection that brings them session changes.
 *
 * Each says hello twice a second. Hearing its own hello proves that it has every change made before it, and lets it
 * forward for a lease of two seconds. A writer asks everyone to confirm a change, and waits for each until it has
 * confirmed or its lease has run out. So no router forwards on the old session once the writer has answered.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/BusError.js"
import type { Connection, Delivery } from "../../../Bus/Driver.js"
import { Fifo } from "../../../Bus/internal/Fifo.js"
import type { Timer } from "../../../Bus/internal/Timers.js"
import { isObject } from "../../../Rpc/Codec/RpcMessage.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"

export const LEASE_MILLIS = 2_000
const HELLO_MILLIS = 500

/** The longest that a writer waits for one bus, lease included. */
const PATIENCE_MILLIS = 4_000

const MAX_PEERS = 10_000

/** What a router says of itself. */
export interface Standing {
  /** The backend bus that it forwards to. */
  readonly bus: string
  /** The frontends whose requests it takes. None while it stops. */
  readonly frontends: ReadonlyArray<string>
}

interface Peer extends Standing {
  readonly heardAt: number
  /** The last of our questions that it has confirmed, or needs not. */
  confirmed: number
}

interface Question {
  readonly number: number
  readonly answered: Effect.Latch
  readonly patience: Timer
  /** When no lease from before the question is left. */
  overAt: number
}

export class PeerLeases {
  readonly peers: Map<string, Peer> = new Map()
  /** Called when the lease is renewed. */
  onRenewed: (() => void) | undefined
  private readonly address: Address.Address
  private readonly inbox: Address.Address
  private readonly open: Fifo<Question> = new Fifo()
  private unasked: Effect.Latch | undefined
  private asked: number = 0
  private echoed: number = 0
  private leaseEnd: number = -Infinity
  /** The broker let a question time out, and has said nothing since. */
  private isSilent: boolean = false

  constructor(
    readonly connection: Connection,
    /** Completes when the broker has our changes. */
    private readonly flushed: Effect.Effect<void>,
    private readonly standing: () => Standing
  ) {
    this.address = Address.notification(connection.settings.role, "_bkpr.routers.hello")
    this.inbox = Address.inbox(connection.clientId, "routers")
  }

  get hasLease(): boolean {
    return this.connection.timers.now() < this.leaseEnd
  }

  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection } = this
      yield* connection.consume(this.inbox, {}, (message) => this.onConfirmed(message))
      yield* connection.consume(this.address, {}, (message) => this.onHello(message))
      yield* connection.watch((isOnline) => {
        this.leaseEnd = -Infinity
        if (isOnline) this.hello()
        else this.review()
      })
      yield* Effect.addFinalizer(() => Effect.sync(() => this.hello({ isGone: true })))
      const beat = Effect.sync(() => void (this.hello(), this.review()))
      yield* Effect.zipRight(beat, Effect.sleep(HELLO_MILLIS)).pipe(
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped
      )
    })
  }

  /** Completes when every router here has read all that the broker had when it began, or has lost its lease. */
  get confirmed(): Effect.Effect<void> {
    return Effect.suspend(() => this.connection.isOnline && !this.isSilent ? this.question().await : Effect.void)
  }

  hello(extra: { readonly ask?: number, readonly isGone?: true } = {}): void {
    const { clientId, isOnline, timers } = this.connection
    if (!isOnline) return
    const payload = JSON.stringify({ from: clientId, at: timers.now(), ...this.standing(), ...extra })
    this.connection.send({ address: this.address, payload, replyTo: this.inbox })
  }

  /** The writers of one turn share a question. */
  private question(): Effect.Latch {
    if (this.unasked !== undefined) return this.unasked
    const answered = this.unasked = Effect.unsafeMakeLatch()
    const patience = this.connection.timers.after(PATIENCE_MILLIS, () => {
      this.isSilent = true
      answered.unsafeOpen()
    })
    setImmediate(() => {
      this.unasked = undefined
      this.connection.run(Effect.map(this.flushed, () => {
        this.open.push({ number: ++this.asked, answered, patience, overAt: Infinity })
        this.hello({ ask: this.asked })
        this.review()
      }))
    })
    return answered
  }

  private onHello(message: Delivery): void {
    const hello = CacheProtocol.parse(message.payload)
    if (!isObject(hello) || typeof hello.from !== "string" || typeof hello.at !== "number") return
    const { clientId, timers } = this.connection
    const { ask, at, bus, from, frontends, isGone } = hello
    this.isSilent = false
    if (from === clientId) {
      this.leaseEnd = at + LEASE_MILLIS
      if (typeof ask === "number") this.echoed = ask
      this.onRenewed?.()
    } else if (isGone === true) {
      this.peers.delete(from)
    } else if (typeof bus === "string" && Array.isArray(frontends) && this.peers.size < MAX_PEERS) {
      const known = this.peers.get(from)
      // A stranger's lease begins with this hello, which is behind every question that we have heard back.
      this.peers.set(from, { bus, frontends, heardAt: timers.now(), confirmed: known?.confirmed ?? this.echoed })
      if (known === undefined) this.hello()
      if (typeof ask === "number" && message.replyTo !== undefined) {
        this.connection.send({ address: message.replyTo, payload: JSON.stringify([clientId, ask]) })
      }
    }
    this.review()
  }

  private onConfirmed({ payload }: Delivery): void {
    const [from, number] = [CacheProtocol.parse(payload)].flat()
    const peer = typeof from === "string" ? this.peers.get(from) : undefined
    if (peer !== undefined && typeof number === "number") peer.confirmed = Math.max(peer.confirmed, number)
    this.review()
  }

  private review(): void {
    const { isOnline, timers } = this.connection
    const now = timers.now()
    // Without a lease we are the one who is behind, and a peer's hello may still be unread.
    if (this.hasLease || !isOnline) {
      for (const [name, { heardAt }] of this.peers) if (heardAt + LEASE_MILLIS < now) this.peers.delete(name)
    }
    let confirmed = this.echoed
    for (const peer of this.peers.values()) confirmed = Math.min(confirmed, peer.confirmed)
    for (let first = this.open.peek(); first !== undefined; first = this.open.peek()) {
      if (first.number <= this.echoed) first.overAt = Math.min(first.overAt, now + LEASE_MILLIS)
      if (isOnline && first.number > confirmed && now < first.overAt) return
      this.open.shift()
      first.patience.cancel()
      first.answered.unsafeOpen()
    }
  }
}

/**
 * Heartbeats, leases and barriers among the routers of one backend bus. They make a logout hold at every router.
 *
 * - Each router sends a heartbeat twice a second, on the connection that also carries the session changes. The broker
 *   keeps one order, so a router that gets its own heartbeat back has every change that was made before it.
 * - That gives it a lease, until two seconds after it sent the heartbeat. It forwards requests only while it has one.
 * - After a change, the writer sends a barrier: a numbered heartbeat, which the others confirm. It waits for each of
 *   them until that router has confirmed, or its lease has run out.
 *
 * So when the writer answers its caller, every other router either has the change or has stopped forwarding.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/Bus.js"
import type { Connection, Delivery } from "../../../Bus/Driver.js"
import { Fifo } from "../../../Bus/internal/Fifo.js"
import type { Timer } from "../../../Bus/internal/Timers.js"
import { isObject } from "../../../Rpc/Codec/RpcMessage.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"
import { forkForever } from "../../../Worker/internal/Scheduling.js"

const LEASE_MILLIS = 2_000
const HEARTBEAT_MILLIS = 500

/** The longest that a barrier waits, a peer's lease included. */
const BARRIER_TIMEOUT_MILLIS = 4_000

const MAX_PEERS = 10_000

/** What a router says of itself in each heartbeat. */
export interface RouterStatus {
  /** The backend bus that it forwards to. */
  readonly bus: string
  /** The frontends whose requests it takes. None while it stops. */
  readonly frontends: ReadonlyArray<string>
}

interface PeerRouter extends RouterStatus {
  readonly seenAt: number
  /** The number of our last barrier that it has confirmed, or need not confirm. */
  confirmed: number
}

interface Barrier {
  readonly number: number
  readonly passed: Effect.Latch
  readonly timeout: Timer
  /** When every lease from before the barrier has run out. Known once the barrier has come back to us. */
  leasesEndAt: number
}

export class PeerLeases {
  /** The other routers, by client id. */
  readonly peers: Map<string, PeerRouter> = new Map()
  /** Called when our own lease is renewed. */
  onRenewed: (() => void) | undefined
  private readonly address: Address.Address
  private readonly inbox: Address.Address
  private readonly barriers: Fifo<Barrier> = new Fifo()
  private unsentBarrier: Effect.Latch | undefined
  /** The numbers of the last barrier that we sent, and of the last that has come back to us. */
  private lastSent: number = 0
  private lastEchoed: number = 0
  private leaseEndsAt: number = -Infinity
  /** A barrier has timed out, and no heartbeat has come since. Further barriers do not wait for such a broker. */
  private isUnresponsive: boolean = false

  constructor(
    readonly connection: Connection,
    /** Completes when the broker has our session changes. */
    private readonly flushed: Effect.Effect<void>,
    private readonly ownStatus: () => RouterStatus
  ) {
    this.address = Address.notification(connection.settings.role, "_bkpr.routers.hello")
    this.inbox = Address.inbox(connection.clientId, "routers")
  }

  get hasLease(): boolean {
    return this.connection.timers.now() < this.leaseEndsAt
  }

  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection } = this
      yield* connection.consume(this.inbox, {}, (message) => this.onConfirmation(message))
      yield* connection.consume(this.address, {}, (message) => this.onHeartbeat(message))
      yield* connection.watch((isOnline) => {
        this.leaseEndsAt = -Infinity
        if (isOnline) this.sendHeartbeat()
        else this.checkBarriers()
      })
      yield* Effect.addFinalizer(() => Effect.sync(() => this.sendHeartbeat({ isGone: true })))
      const tick = Effect.sync(() => void (this.sendHeartbeat(), this.checkBarriers()))
      yield* forkForever(Effect.zipRight(tick, Effect.sleep(HEARTBEAT_MILLIS)))
    })
  }

  /** Completes when each router on this bus has received all that was sent before, or has lost its lease. */
  get barrier(): Effect.Effect<void> {
    return Effect.suspend(() =>
      this.connection.isOnline && !this.isUnresponsive ? (this.unsentBarrier ??= this.newBarrier()).await : Effect.void
    )
  }

  /** `ask` is a barrier's number. `isGone` marks a router's last heartbeat. */
  sendHeartbeat(extra: { readonly ask?: number, readonly isGone?: true } = {}): void {
    const { clientId, isOnline, timers } = this.connection
    if (!isOnline) return
    const payload = JSON.stringify({ from: clientId, at: timers.now(), ...this.ownStatus(), ...extra })
    this.connection.send({ address: this.address, payload, replyTo: this.inbox })
  }

  /** It is sent at the end of this turn of the event loop, so that all writers of the turn share it. */
  private newBarrier(): Effect.Latch {
    const passed = Effect.unsafeMakeLatch()
    const timeout = this.connection.timers.after(BARRIER_TIMEOUT_MILLIS, () => {
      this.isUnresponsive = true
      passed.unsafeOpen()
    })
    setImmediate(() => {
      this.unsentBarrier = undefined
      this.connection.run(Effect.map(this.flushed, () => {
        this.barriers.push({ number: ++this.lastSent, passed, timeout, leasesEndAt: Infinity })
        this.sendHeartbeat({ ask: this.lastSent })
        this.checkBarriers()
      }))
    })
    return passed
  }

  private onHeartbeat(message: Delivery): void {
    const heartbeat = CacheProtocol.parse(message.payload)
    if (!isObject(heartbeat) || typeof heartbeat.from !== "string" || typeof heartbeat.at !== "number") return
    const { clientId, timers } = this.connection
    const { ask, at, bus, from, frontends, isGone } = heartbeat
    this.isUnresponsive = false
    if (from === clientId) {
      this.leaseEndsAt = at + LEASE_MILLIS
      if (typeof ask === "number") this.lastEchoed = ask
      this.onRenewed?.()
    } else if (isGone === true) {
      this.peers.delete(from)
    } else if (typeof bus === "string" && Array.isArray(frontends) && this.peers.size < MAX_PEERS) {
      const peer = this.peers.get(from)
      // A new peer need not confirm the barriers that have come back to us: its lease begins after them.
      this.peers.set(from, { bus, frontends, seenAt: timers.now(), confirmed: peer?.confirmed ?? this.lastEchoed })
      if (peer === undefined) this.sendHeartbeat()
      if (typeof ask === "number" && message.replyTo !== undefined) {
        this.connection.send({ address: message.replyTo, payload: JSON.stringify([clientId, ask]) })
      }
    }
    this.checkBarriers()
  }

  private onConfirmation({ payload }: Delivery): void {
    const [from, number] = [CacheProtocol.parse(payload)].flat()
    const peer = typeof from === "string" ? this.peers.get(from) : undefined
    if (peer !== undefined && typeof number === "number") peer.confirmed = Math.max(peer.confirmed, number)
    this.checkBarriers()
  }

  /** Forgets the peers whose leases have run out, and passes the barriers that have nobody left to wait for. */
  private checkBarriers(): void {
    const { isOnline, timers } = this.connection
    const now = timers.now()
    // Without a lease we are the one who is behind, and a peer's heartbeat may still be unread.
    if (this.hasLease || !isOnline) {
      for (const [id, { seenAt }] of this.peers) if (seenAt + LEASE_MILLIS < now) this.peers.delete(id)
    }
    let confirmedByAll = this.lastEchoed
    for (const peer of this.peers.values()) confirmedByAll = Math.min(confirmedByAll, peer.confirmed)
    for (let first = this.barriers.peek(); first !== undefined; first = this.barriers.peek()) {
      if (first.number <= this.lastEchoed) first.leasesEndAt = Math.min(first.leasesEndAt, now + LEASE_MILLIS)
      if (isOnline && first.number > confirmedByAll && now < first.leasesEndAt) return
      this.barriers.shift()
      first.timeout.cancel()
      first.passed.unsafeOpen()
    }
  }
}

/**
 * What a broker must give. Rpc, Worker and Pool reach one only through this, so another kind of broker needs only
 * another driver. Sending and receiving use callbacks, because they run for each message.
 *
 * Whatever its capabilities, a driver must:
 * - deliver every field of a `Message`, in headers where its broker has no place for one;
 * - carry any text in an address's path, dots and spaces included, and deliver the address that was sent to;
 * - keep the order of one connection's messages to one address;
 * - give a `BusError` the `reasonCode` `NOT_AUTHORIZED` where the broker's permissions refuse something.
 */
import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import type { Address } from "./Address.js"
import { BusError } from "./BusError.js"
import { Bus, type BusService } from "./BusService.js"
import type { BusSettings } from "./BusSettings.js"
import type { ConnectionState } from "./ConnectionState.js"
import { randomId } from "./internal/RandomId.js"
import { quote } from "./internal/SafeText.js"
import { type Timers, waitAtMost } from "./internal/Timers.js"

/** The most bytes that any driver sends in one message. */
export const MAX_MESSAGE_SIZE = 16 * 1024 * 1024

/** The group in which all workers share a service's calls. */
export const WORKER_GROUP = "BKPR"

/** A message's headers. A name may come more than once. */
export type UserProperties = ReadonlyArray<readonly [name: string, value: string]>

export interface Message<Payload = Uint8Array | string> {
  readonly address: Address
  readonly payload: Payload
  /** Whether the broker confirms it to its sender, and expects its consumer's ack. */
  readonly isReliable?: boolean | undefined
  readonly replyTo?: Address | undefined
  readonly correlationData?: Uint8Array | undefined
  readonly contentType?: string | undefined
  /** The seconds after which the broker drops it. A delivery has what is left, where the broker counts them. */
  readonly expiry?: number | undefined
  readonly userProperties?: UserProperties | undefined
}

export interface Delivery extends Message<Uint8Array> {
  /** The message was over `MAX_MESSAGE_SIZE`, and the payload is only its beginning. */
  readonly isTruncated: boolean
  /** Frees its place in the window. A consumer must call it once for each reliable message, at once or later. */
  readonly ack: () => void
}

/**
 * `"no consumers"` comes only for a reliable message, and only with the capability `reportsNoConsumers`. It goes to the
 * sender, even where `replyTo` is another client's: a stopping worker sends calls back, and takes `"sent"` to mean that
 * another worker has them.
 */
export type SendResult = "sent" | "no consumers" | BusError

export interface PendingSend {
  /** The result is no longer wanted. Returns true where the message had not left, and now never will. */
  cancel(): boolean
}

export interface ConsumeOptions {
  /** Each message goes to one member of the group. Without a group, each consumer gets all. */
  readonly group?: string | undefined
  /** Whether reliable messages wait for `ack`, within the connection's window. */
  readonly isReliable?: boolean | undefined
  /** Leaves out what this connection sends. Its other consumers must still get that. */
  readonly excludesOwn?: boolean | undefined
  /** The broker has refused the consumer after a reconnect. The driver keeps asking. */
  readonly onRefused?: ((error: BusError) => void) | undefined
}

export interface Consumer {
  /** False while it is wanted and the broker does not have it. */
  isActive(): boolean
  /** Asks the broker for no more. What the broker has already queued still arrives. */
  leave(done: () => void): void
}

/** A process whose death others need to learn of. With no `service`, any call in flight may be lost with it. */
export interface Peer {
  readonly service: string | undefined
  readonly name: string
}

/** The ways in which brokers differ. */
export interface Capabilities {
  /** Whether a sender learns that nobody consumes an address. */
  readonly reportsNoConsumers: boolean
  /** Whether others learn of it when this connection's `peer` dies. */
  readonly reportsDeath: boolean
  /** Whether a message that was not acknowledged may go to another member of its group. */
  readonly redelivers: boolean
  /** Whether messages wait at the broker while the window is full. Otherwise they keep coming. */
  readonly queuesPastWindow: boolean
  /** Whether all consumers get the messages of different senders in one order. */
  readonly keepsOrder: boolean
}

export interface ConnectOptions {
  /** How many reliable messages the broker may deliver ahead of their acks. */
  readonly window?: number | undefined
  /** Who is reported dead, if this connection ends without being closed. */
  readonly peer?: Peer | undefined
  /** Leaves a message that finds no consumer unacknowledged, for another member of its group. */
  readonly isGroupMember?: boolean | undefined
  /** Tries the first connection for ever, whatever the bus's timeout. */
  readonly triesForEver?: boolean | undefined
}

export type MainConnection = Pick<BusService, "publish" | "subscribe"> & { readonly connection: Connection }

/** One bus, as its options describe it. */
export interface Driver {
  readonly settings: BusSettings
  /** Succeeds once connected, and from then on reconnects until the scope ends. */
  connect(options?: ConnectOptions): Effect.Effect<Connection, BusError, Scope.Scope>
  /** The same for the `Bus` service, whose own methods take topics from users. */
  readonly connectMain: Effect.Effect<MainConnection, BusError, Scope.Scope>
}

/** One client's presence on a bus, through any number of reconnects. A driver fills in the abstract members. */
export abstract class Connection {
  readonly clientId: string = randomId()
  readonly settings: BusSettings
  /** Set by an owner that leaves work undone, so that closing is reported as a death. */
  reportsDeathOnClose: boolean = false
  private readonly watchers: Set<(isOnline: boolean) => void> = new Set()

  abstract readonly capabilities: Capabilities
  abstract readonly isOnline: boolean
  abstract readonly state: ConnectionState
  /** The most bytes that the broker takes in one message. Undefined while offline. */
  abstract readonly maxMessageSize: number | undefined
  /** How many messages have not left yet. */
  abstract readonly backlog: number
  /** Completes when all that the broker has queued for consumers that left has arrived. The caller bounds the wait. */
  abstract readonly caughtUp: Effect.Effect<void>

  protected constructor(
    readonly driver: Driver,
    readonly timers: Timers,
    private readonly runtime: Runtime.Runtime<never>,
    /** For what should last exactly as long as the connection. */
    readonly scope: Scope.Scope
  ) {
    this.settings = driver.settings
  }

  /**
   * `done` is called once, perhaps before this returns. While offline, the message waits in a bounded queue. One whose
   * properties have a `textProblem` is refused as `Invalid`.
   */
  abstract send(message: Message, done?: (result: SendResult) => void): PendingSend

  /** Succeeds once the broker has the consumer, which lasts until the scope ends. `onMessage` must not throw. */
  abstract consume(
    address: Address,
    options: ConsumeOptions,
    onMessage: (delivery: Delivery) => void
  ): Effect.Effect<Consumer, BusError, Scope.Scope>

  /** As `consume`, for the deaths of the peers on this bus. */
  abstract consumeDeaths(
    options: Pick<ConsumeOptions, "group">,
    onDeath: (peer: Peer) => void
  ): Effect.Effect<Consumer, BusError, Scope.Scope>

  /** Reports a death that happened on another bus. */
  abstract announceDeath(peer: Peer): PendingSend

  /** Sends, and waits up to the bus's timeout or `atMostMillis`. Succeeds with false for `"no consumers"`. */
  publish(message: Message, atMostMillis?: number): Effect.Effect<boolean, BusError> {
    return this.awaitResult((done) => this.send(message, done), atMostMillis)
  }

  /** Has consumers leave, and waits up to the bus's timeout. To lose nothing, wait for `caughtUp` next. */
  leave(consumers: Iterable<Consumer>): Effect.Effect<void> {
    const leaveOne = (consumer: Consumer): Effect.Effect<void> =>
      Effect.async((resume) => consumer.leave(() => resume(Effect.void)))
    return waitAtMost(this.settings.timeoutMillis, Effect.forEach(consumers, leaveOne, { concurrency: "unbounded" }))
  }

  /** `watcher` is told of each loss of the broker, and of each return once the consumers are back. */
  watch(watcher: (isOnline: boolean) => void): Effect.Effect<void, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => void this.watchers.add(watcher)),
      () => Effect.sync(() => this.watchers.delete(watcher))
    )
  }

  /** Runs an effect from a callback, such as a log line. */
  run(effect: Effect.Effect<void>): void {
    Runtime.runFork(this.runtime, effect)
  }

  protected notifyWatchers(isOnline: boolean): void {
    for (const watcher of [...this.watchers]) watcher(isOnline)
  }

  protected awaitResult(
    send: (done: (result: SendResult) => void) => PendingSend,
    atMostMillis: number = Infinity
  ): Effect.Effect<boolean, BusError> {
    const millis = Math.min(this.settings.timeoutMillis, atMostMillis)
    return Effect.async((resume) => {
      const timer = this.timers.after(millis, () => {
        const [reason, what] = pending.cancel() ? ["Unreachable", "take"] as const : ["Unconfirmed", "confirm"] as const
        const message = `Bus ${quote(this.settings.id)} did not ${what} the message within ${millis} ms`
        resume(Effect.fail(new BusError({ reason, message })))
      })
      const pending = send((result) => {
        timer.cancel()
        resume(result instanceof BusError ? Effect.fail(result) : Effect.succeed(result === "sent"))
      })
      return Effect.sync(() => {
        timer.cancel()
        pending.cancel()
      })
    })
  }
}

export const CONNECTION: unique symbol = Symbol("effect-beekeeper/Connection")

/**
 * The `Bus` service as a layer makes it. The connection is an ordinary member, so a copy or a wrapper keeps it. It is
 * behind a function, so that printing a bus does not show its client id.
 */
export interface ConnectedBus extends BusService {
  readonly [CONNECTION]?: () => Connection
}

/** The connection of the current `Bus`. Its `driver` opens more. */
export const currentConnection: Effect.Effect<Connection, never, Bus> = Effect.flatMap(Bus, (bus) => {
  const found = (bus as ConnectedBus)[CONNECTION]?.()
  return found !== undefined ? Effect.succeed(found) : Effect.dieMessage(
    "This Bus was not made by a layer of this copy of effect-beekeeper. "
    + "To wrap one, spread it: { ...bus, publish }. In tests, use Bus.layerMemory."
  )
})

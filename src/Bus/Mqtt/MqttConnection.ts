/**
 * One client id's presence on a bus, through any number of links. This is the per-message interface: callbacks, and no
 * Effect for each message. `Bus` puts an Effect interface on it; the RPC client and the workers use it directly.
 */
import * as Effect from "effect/Effect"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import { BusError } from "../BusError.js"
import type { ConnectionState } from "../ConnectionState.js"
import { randomId } from "../internal/RandomId.js"
import { quote } from "../internal/SafeText.js"
import { Timers } from "../internal/Timers.js"
import * as AckOrder from "./AckOrder.js"
import * as ConnectRetry from "./ConnectRetry.js"
import { describeBlock } from "./KeepAlive.js"
import type { FilterOptions, Will } from "./MqttJsAdapter.js"
import type { Settings } from "./MqttSettings.js"
import { NagleWorkaround } from "./NagleWorkaround.js"
import type { NetworkConnection, NetworkEvents } from "./NetworkConnection.js"
import { encodePublish } from "./Packet/Publish.js"
import { closed, PublishQueue, type Outgoing } from "./PublishQueue.js"
import { type Listener, type Membership, Subscriptions } from "./Subscriptions.js"
import * as WillFallback from "./WillFallback.js"

export { randomId }

/** How many QoS 1 messages the broker may send ahead of our acks, unless a connection asks for another number. */
export const RECEIVE_MAXIMUM = 1024

/** On closing: how long unsent messages get to leave, and then the broker to hang up. */
const FLUSH_MILLIS = 2_000
const HANG_UP_MILLIS = 500

/** A link that ended sooner than this is replaced only after a pause, to spare a broker that keeps dropping us. */
const STABLE_MILLIS = 1_000
const PAUSE_MILLIS = 250

const MARKER_MILLIS = 500

export interface ConnectionOptions {
  readonly receiveMaximum?: number | undefined
  readonly will?: Will | undefined
  /** Leaves a message that finds no listener unacknowledged, so that the broker gives it to another member. */
  readonly isMember?: boolean | undefined
  /** Logs a blocked event loop, which one connection of a process is enough for. */
  readonly logsBlocks?: boolean | undefined
}

const noAck = (): void => {}

export class Connection {
  readonly clientId: string = randomId()
  readonly outbox: PublishQueue
  /** Set by an owner that leaves work undone, so that others hear of it as they would of a crash. */
  leavesWill: boolean = false
  private readonly subscriptions: Subscriptions
  private readonly watchers: Set<(isOnline: boolean) => void> = new Set()
  private link: NetworkConnection | undefined
  private loss: BusError | undefined
  private isClosed: boolean = false

  /** Succeeds once connected, and from then on reconnects until the scope ends. */
  static make(settings: Settings, options: ConnectionOptions = {}): Effect.Effect<Connection, BusError, Scope.Scope> {
    return Effect.uninterruptible(
      Effect.gen(function* () {
        const runtime = yield* Effect.runtime<never>()
        const connection = new Connection(settings, options, yield* Timers.make, runtime, yield* Effect.scope)
        const identity: ConnectRetry.Identity = {
          clientId: connection.clientId,
          keepAliveSeconds: settings.keepAliveSeconds,
          longestPeriodSeconds: settings.longestPeriodSeconds,
          receiveMaximum: Math.min(options.receiveMaximum ?? RECEIVE_MAXIMUM, 0xffff),
          will: options.will
        }
        connection.attach(yield* ConnectRetry.first(settings, identity), identity)
        yield* Effect.addFinalizer(() => connection.close)
        yield* Effect.forkScoped(Effect.forever(connection.replaceLink(identity)))
        return connection
      })
    )
  }

  private constructor(
    readonly settings: Settings,
    private readonly options: ConnectionOptions,
    readonly timers: Timers,
    private readonly runtime: Runtime.Runtime<never>,
    /** For what should last exactly as long as the connection. */
    readonly scope: Scope.Scope
  ) {
    this.outbox = new PublishQueue(settings.id)
    this.subscriptions = new Subscriptions(timers, {
      onRefused: (error) => this.run(Effect.logError(error.message)),
      onUnclaimed: (ack) => options.isMember ? undefined : ack()
    })
  }

  get isOnline(): boolean {
    return this.link !== undefined
  }

  get state(): ConnectionState {
    if (this.link !== undefined) return { online: true, connack: this.link.connack }
    const { message, reasonCode } = this.loss ?? closed(this.settings.id)
    return { online: false, message, reasonCode }
  }

  get hasWill(): boolean {
    return this.link?.hasWill ?? false
  }

  /** The largest packet that the broker takes; undefined while offline. */
  get packetLimit(): number | undefined {
    return this.link?.limits.packetSize
  }

  /** Runs an effect from a callback, such as a log line. */
  run(effect: Effect.Effect<void>): void {
    Runtime.runFork(this.runtime, effect)
  }

  /** `watcher` hears of each lost link, and of each new one once its subscriptions are back. */
  watch(watcher: (isOnline: boolean) => void): Effect.Effect<void, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.sync(() => void this.watchers.add(watcher)),
      () => Effect.sync(() => this.watchers.delete(watcher))
    )
  }

  /**
   * Sends, and waits up to the bus's timeout, or `atMostMillis`. Succeeds with false where the broker said that nobody
   * is subscribed.
   */
  publish(message: Outgoing, atMostMillis: number = Infinity): Effect.Effect<boolean, BusError> {
    const millis = Math.min(this.settings.timeoutMillis, atMostMillis)
    return Effect.async((resume) => {
      const timer = this.timers.after(millis, () => {
        const [reason, what] = sending.withdraw()
          ? ["Unreachable", "take"] as const
          : ["Unconfirmed", "confirm"] as const
        resume(Effect.fail(new BusError({ reason, message: this.late(`${what} the message`, millis) })))
      })
      const sending = this.outbox.send(message, (outcome) => {
        timer.cancel()
        resume(outcome instanceof BusError ? Effect.fail(outcome) : Effect.succeed(outcome === "sent"))
      })
      return Effect.sync(() => {
        timer.cancel()
        sending.withdraw()
      })
    })
  }

  /** Succeeds once the broker has confirmed the subscription, which lasts until the scope ends. */
  listen(filter: string, options: FilterOptions, listener: Listener): Effect.Effect<Membership, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const answered = Effect.unsafeMakeLatch()
      let failure: BusError | undefined = new BusError({
        reason: "Unreachable",
        message: this.late("confirm a subscription")
      })
      const membership = yield* Effect.acquireRelease(
        Effect.suspend(() => {
          const added = this.isClosed
            ? closed(this.settings.id)
            : this.subscriptions.add(filter, options, listener, (error) => {
              failure = error
              answered.unsafeOpen()
            })
          return added instanceof BusError ? Effect.fail(added) : Effect.succeed(added)
        }),
        (membership) => Effect.sync(() => {
          membership.remove()
          // The scope may be another fiber's, and end during the wait below.
          failure &&= closed(this.settings.id)
          answered.unsafeOpen()
        })
      )
      yield* this.within(this.settings.timeoutMillis, answered.await)
      if (failure === undefined) return membership
      membership.remove()
      return yield* failure
    })
  }

  /** Unsubscribes, and waits up to the bus's timeout for the broker to confirm. */
  leave(memberships: ReadonlyArray<Membership>): Effect.Effect<void> {
    const leaveOne = (membership: Membership): Effect.Effect<void> =>
      Effect.async((resume) => membership.leave(() => resume(Effect.void)))
    return this.within(
      this.settings.timeoutMillis,
      Effect.forEach(memberships, leaveOne, { concurrency: "unbounded" })
    )
  }

  /**
   * Completes when every QoS 1 message that the broker has queued for us has arrived, which on Mosquitto is long after
   * UNSUBACK: a marker sent to ourselves comes behind the last of them. The caller bounds the wait.
   */
  get caughtUp(): Effect.Effect<void> {
    return Effect.scoped(Effect.gen(this, function* () {
      if (!this.isOnline) return
      const arrived = Effect.unsafeMakeLatch()
      const topic = `priv/${this.clientId}/drain`
      yield* this.watch(() => arrived.unsafeOpen())
      const subscribed = this.listen(
        topic,
        { qos: 1 },
        {
          onMessage: (_message, ack) => {
            ack()
            arrived.unsafeOpen()
          }
        }
      )
      // A broker whose queue for us is full drops the marker, so it is repeated.
      const marker = this.publish({ topic, payload: "", qos: 1 }).pipe(
        Effect.catchIf((error) => error.reason === "Full", () => Effect.void),
        Effect.zipRight(Effect.sleep(MARKER_MILLIS))
      )
      yield* Effect.raceFirst(arrived.await, Effect.zipRight(subscribed, Effect.forever(marker)))
    })).pipe(Effect.catchAll((error) => Effect.logWarning(`Cannot tell where the backlog ends. ${error.message}`)))
  }

  /** Waits for `effect`, or gives it up after `millis`. It is bounded even inside a finalizer. */
  within(millis: number, effect: Effect.Effect<unknown>): Effect.Effect<void> {
    return Effect.asVoid(Effect.raceFirst(Effect.interruptible(effect), Effect.interruptible(Effect.sleep(millis))))
  }

  private late(what: string, millis: number = this.settings.timeoutMillis): string {
    return `Bus ${quote(this.settings.id)} did not ${what} within ${millis} ms`
  }

  private attach(link: NetworkConnection, identity: ConnectRetry.Identity): void {
    this.link = link
    this.loss = undefined
    // It ends with the link, which outlasts the fibers of the scope.
    if (identity.will !== undefined && !link.hasWill) {
      this.run(Effect.interruptible(WillFallback.leaveLater(link, ConnectRetry.helloFor(link.endpoint, identity))))
    }
    link.events = this.eventsOf(link)
    const timer = this.timers.after(
      this.settings.timeoutMillis,
      () => link.destroy("the broker did not answer SUBSCRIBE")
    )
    // Nothing is sent before the subscriptions are back, or its response could find nobody listening.
    this.subscriptions.attach(link, () => {
      timer.cancel()
      this.outbox.attach(link)
      for (const watcher of [...this.watchers]) watcher(true)
    })
  }

  private eventsOf(link: NetworkConnection): NetworkEvents {
    const makeAck = (this.settings.orderedAcks ? AckOrder.ordered : AckOrder.unordered)((id) => link.acknowledge(id))
    const stall = new NagleWorkaround(() => this.timers.now())
    let awaitsReply = false
    return {
      onPublish: (message, isCut) => {
        awaitsReply = false
        stall.onMessage()
        this.subscriptions.dispatch(message, message.qos === 0 ? noAck : makeAck(message.packetId!), isCut)
      },
      onPuback: (puback) => awaitsReply = this.outbox.onPuback(puback),
      onReadEnd: () => {
        if (awaitsReply && link.batch.isEmpty && stall.onSilence()) {
          link.write(encodePublish({ topic: `req/${this.settings.role}/_bkpr/nudge`, payload: "", qos: 0 }))
        }
        awaitsReply = false
      },
      onWritable: () => this.outbox.pump(),
      onBlocked: (millis) => this.options.logsBlocks && this.run(Effect.logWarning(describeBlock(millis)))
    }
  }

  /** Waits for the link to end, then gets another. */
  private replaceLink(identity: ConnectRetry.Identity): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const link = this.link!
      const since = this.timers.now()
      yield* Effect.interruptible(link.closed)
      this.link = undefined
      this.loss = link.failure
      this.subscriptions.detach()
      this.outbox.detach(link.failure?.reasonCode)
      for (const watcher of [...this.watchers]) watcher(false)
      const { endpoint, failure } = link
      yield* Effect.logWarning(`Lost bus ${quote(this.settings.id)} at ${endpoint.label}: ${failure?.message}`)
      if (this.timers.now() - since < STABLE_MILLIS) yield* Effect.interruptible(Effect.sleep(PAUSE_MILLIS))
      const next = yield* ConnectRetry.again(this.settings, identity)
      this.attach(next, identity)
      yield* Effect.logInfo(`Reconnected to bus ${quote(this.settings.id)} at ${next.endpoint.label}`)
    })
  }

  private get close(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const link = this.link
      this.isClosed = true
      if (link !== undefined && !this.outbox.isIdle) {
        const idle = Effect.unsafeMakeLatch()
        this.outbox.onIdle = () => idle.unsafeOpen()
        yield* this.within(FLUSH_MILLIS, Effect.raceFirst(idle.await, link.closed))
      }
      this.link = undefined
      this.outbox.close()
      this.subscriptions.close(closed(this.settings.id))
      if (link === undefined) return
      link.disconnect(this.leavesWill)
      yield* this.within(link.batch.unsent > 0 ? FLUSH_MILLIS : HANG_UP_MILLIS, link.closed)
      link.destroy()
    })
  }
}

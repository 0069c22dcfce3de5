/** The driver's connection on MQTT: one client id, kept through any number of network connections. */
import * as Effect from "effect/Effect"
import type * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import * as Address from "../Address.js"
import { BusError, closed } from "../BusError.js"
import type { ConnectionState } from "../ConnectionState.js"
import * as Driver from "../Driver.js"
import { quote } from "../internal/SafeText.js"
import { Timers, waitAtMost } from "../internal/Timers.js"
import * as AckOrder from "./AckOrder.js"
import * as ConnectRetry from "./ConnectRetry.js"
import { describeBlock } from "./KeepAlive.js"
import type { FilterOptions } from "./MqttJsAdapter.js"
import type { MqttSettings } from "./MqttSettings.js"
import { NagleWorkaround } from "./NagleWorkaround.js"
import type { NetworkConnection, NetworkEvents } from "./NetworkConnection.js"
import { encodePublish, type Publish } from "./Packet/Publish.js"
import { PublishQueue } from "./PublishQueue.js"
import { type Listener, type Subscriber, Subscriptions } from "./Subscriptions.js"
import * as TopicMapping from "./TopicMapping.js"
import * as WillFallback from "./WillFallback.js"

const DEFAULT_WINDOW = 1024

/** On closing: how long unsent messages get to leave, and then the broker to hang up. */
const FLUSH_MILLIS = 2_000
const HANG_UP_MILLIS = 500

/** After a network connection that ended this soon we pause, to spare a broker that keeps dropping us. */
const STABLE_MILLIS = 1_000
const PAUSE_MILLIS = 250

const MARKER_MILLIS = 500

export interface MqttDriver extends Driver.Driver {
  readonly settings: MqttSettings
}

interface Options extends Driver.ConnectOptions {
  /** Logs a blocked event loop, which one connection of a process is enough for. */
  readonly logsBlocks?: boolean | undefined
}

const noAck = (): void => {}

export class MqttConnection extends Driver.Connection {
  declare readonly driver: MqttDriver
  declare readonly settings: MqttSettings
  private readonly queue: PublishQueue
  private readonly subscriptions: Subscriptions
  private network: NetworkConnection | undefined
  private disconnectCause: BusError | undefined
  private isClosed: boolean = false

  static make(driver: MqttDriver, options: Options = {}): Effect.Effect<MqttConnection, BusError, Scope.Scope> {
    return Effect.uninterruptible(
      Effect.gen(function* () {
        const { settings } = driver
        const runtime = yield* Effect.runtime<never>()
        const connection = new MqttConnection(driver, options, yield* Timers.make, runtime, yield* Effect.scope)
        const client: ConnectRetry.ClientFields = {
          clientId: connection.clientId,
          keepAliveSeconds: settings.keepAliveSeconds,
          longestPeriodSeconds: settings.longestPeriodSeconds,
          receiveMaximum: Math.min(options.window ?? DEFAULT_WINDOW, 0xffff),
          will: options.peer && TopicMapping.willOf(settings.role, options.peer)
        }
        const triesForEver = options.triesForEver ?? settings.triesForEver
        connection.attach(yield* ConnectRetry.first(settings, client, triesForEver), client)
        yield* Effect.addFinalizer(() => connection.close)
        yield* Effect.forkScoped(Effect.forever(connection.reconnect(client)))
        return connection
      })
    )
  }

  private constructor(
    driver: MqttDriver,
    private readonly options: Options,
    timers: Timers,
    runtime: Runtime.Runtime<never>,
    scope: Scope.Scope
  ) {
    super(driver, timers, runtime, scope)
    this.queue = new PublishQueue(driver.settings.id)
    this.subscriptions = new Subscriptions(timers, {
      onRefused: (error) => this.run(Effect.logError(error.message)),
      onUnclaimed: (ack) => options.isGroupMember ? undefined : ack()
    })
  }

  get capabilities(): Driver.Capabilities {
    const reportsDeath = this.network?.hasWill ?? false
    // Perl's ToyBroker shows itself by taking no will. It also confirms a message that nobody is subscribed to.
    const reportsNoConsumers = reportsDeath || this.options.peer === undefined || !this.isOnline
    return { reportsDeath, reportsNoConsumers, redelivers: true, queuesPastWindow: true, keepsOrder: true }
  }

  get isOnline(): boolean {
    return this.network !== undefined
  }

  get state(): ConnectionState {
    if (this.network !== undefined) return { online: true, connack: this.network.connack }
    const { message, reasonCode } = this.disconnectCause ?? closed(this.settings.id)
    return { online: false, message, reasonCode }
  }

  get maxMessageSize(): number | undefined {
    return this.network?.limits.packetSize
  }

  get backlog(): number {
    return this.queue.backlog
  }

  /** Mosquitto's queue for us ends long after UNSUBACK. A marker that we send to ourselves comes behind all of it. */
  get caughtUp(): Effect.Effect<void> {
    return Effect.scoped(Effect.gen(this, function* () {
      if (!this.isOnline) return
      const arrived = Effect.unsafeMakeLatch()
      const address = Address.inbox(this.clientId, "drain")
      yield* this.watch(() => arrived.unsafeOpen())
      const subscribed = this.consume(address, { isReliable: true }, ({ ack }) => {
        ack()
        arrived.unsafeOpen()
      })
      // A broker whose queue for us is full drops the marker, so it is repeated.
      const marker = this.publish({ address, payload: "", isReliable: true }).pipe(
        Effect.catchIf((error) => error.reason === "Full", () => Effect.void),
        Effect.zipRight(Effect.sleep(MARKER_MILLIS))
      )
      yield* Effect.raceFirst(arrived.await, Effect.zipRight(subscribed, Effect.forever(marker)))
    })).pipe(Effect.catchAll((error) => Effect.logWarning(`Cannot tell where the backlog ends. ${error.message}`)))
  }

  send(message: Driver.Message, done?: (result: Driver.SendResult) => void): Driver.PendingSend {
    return this.queue.send(TopicMapping.toPublish(message), done)
  }

  consume(
    address: Address.Address,
    { excludesOwn, group, isReliable, onRefused }: Driver.ConsumeOptions,
    onMessage: (delivery: Driver.Delivery) => void
  ): Effect.Effect<Driver.Consumer, BusError, Scope.Scope> {
    return this.subscribe(TopicMapping.filterOf(address, group), { qos: isReliable ? 1 : 0, noLocal: excludesOwn }, {
      onMessage: (publish, ack, isTruncated) => onMessage(TopicMapping.toDelivery(publish, ack, isTruncated)),
      onRefused
    })
  }

  consumeDeaths(
    options: Driver.ConsumeOptions,
    onDeath: (peer: Driver.Peer) => void
  ): Effect.Effect<Driver.Consumer, BusError, Scope.Scope> {
    const address = TopicMapping.deathAddress(this.settings.role, Address.WILDCARD)
    return this.consume(address, options, (will) => onDeath(TopicMapping.peerOf(will)))
  }

  announceDeath(peer: Driver.Peer): Driver.PendingSend {
    return this.queue.send({ ...TopicMapping.willOf(this.settings.role, peer), qos: 0 })
  }

  /** `publish`, with all that MQTT allows. */
  publishPacket(packet: Publish<Uint8Array | string>): Effect.Effect<boolean, BusError> {
    return this.awaitResult((done) => this.queue.send(packet, done))
  }

  /** `consume`, with all that MQTT allows. */
  subscribe(
    filter: string,
    options: FilterOptions,
    listener: Listener
  ): Effect.Effect<Subscriber, BusError, Scope.Scope> {
    const { id, timeoutMillis } = this.settings
    return Effect.gen(this, function* () {
      const answered = Effect.unsafeMakeLatch()
      const message = `Bus ${quote(id)} did not confirm a subscription within ${timeoutMillis} ms`
      let failure: BusError | undefined = new BusError({ reason: "Unreachable", message })
      const subscriber = yield* Effect.acquireRelease(
        Effect.suspend(() => {
          const added = this.isClosed ? closed(id) : this.subscriptions.add(filter, options, listener, (error) => {
            failure = error
            answered.unsafeOpen()
          })
          return added instanceof BusError ? Effect.fail(added) : Effect.succeed(added)
        }),
        (subscriber) => Effect.sync(() => {
          subscriber.remove()
          // The scope may be another fiber's, and end during the wait below.
          failure &&= closed(id)
          answered.unsafeOpen()
        })
      )
      yield* waitAtMost(timeoutMillis, answered.await)
      if (failure === undefined) return subscriber
      subscriber.remove()
      return yield* failure
    })
  }

  private attach(network: NetworkConnection, client: ConnectRetry.ClientFields): void {
    this.network = network
    this.disconnectCause = undefined
    // It ends with the network connection, which outlasts the fibers of the scope.
    if (client.will !== undefined && !network.hasWill) {
      const fields = ConnectRetry.withLogin(network.endpoint, client)
      this.run(Effect.interruptible(WillFallback.registerLater(network, fields)))
    }
    network.events = this.eventsOf(network)
    const timer = this.timers.after(
      this.settings.timeoutMillis,
      () => network.destroy("the broker did not answer SUBSCRIBE")
    )
    // Nothing is sent before the subscriptions are back, or its response could find nobody listening.
    this.subscriptions.attach(network, () => {
      timer.cancel()
      this.queue.attach(network)
      this.notifyWatchers(true)
    })
  }

  private eventsOf(network: NetworkConnection): NetworkEvents {
    const makeAck = (this.settings.orderedAcks ? AckOrder.ordered : AckOrder.unordered)((id) => network.acknowledge(id))
    const nagle = new NagleWorkaround(() => this.timers.now())
    let awaitsReply = false
    return {
      onPublish: (message, isTruncated) => {
        awaitsReply = false
        nagle.onMessage()
        this.subscriptions.dispatch(message, message.qos === 0 ? noAck : makeAck(message.packetId!), isTruncated)
      },
      onPuback: (puback) => awaitsReply = this.queue.onPuback(puback),
      onReadEnd: () => {
        if (awaitsReply && network.batcher.isEmpty && nagle.onSilence()) {
          network.write(encodePublish({ topic: `req/${this.settings.role}/_bkpr/nudge`, payload: "", qos: 0 }))
        }
        awaitsReply = false
      },
      onWritable: () => this.queue.flush(),
      onBlocked: (millis) => this.options.logsBlocks && this.run(Effect.logWarning(describeBlock(millis)))
    }
  }

  /** Waits for the network connection to end, then makes another. */
  private reconnect(client: ConnectRetry.ClientFields): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const network = this.network!
      const since = this.timers.now()
      yield* Effect.interruptible(network.closed)
      const { endpoint, failure } = network
      this.network = undefined
      this.disconnectCause = failure
      this.subscriptions.detach()
      this.queue.detach(failure?.reasonCode)
      this.notifyWatchers(false)
      yield* Effect.logWarning(`Lost bus ${quote(this.settings.id)} at ${endpoint.label}: ${failure?.message}`)
      if (this.timers.now() - since < STABLE_MILLIS) yield* Effect.interruptible(Effect.sleep(PAUSE_MILLIS))
      const next = yield* ConnectRetry.again(this.settings, client)
      this.attach(next, client)
      yield* Effect.logInfo(`Reconnected to bus ${quote(this.settings.id)} at ${next.endpoint.label}`)
    })
  }

  private get close(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { network } = this
      this.isClosed = true
      if (network !== undefined && !this.queue.isIdle) {
        const idle = Effect.unsafeMakeLatch()
        this.queue.onIdle = () => idle.unsafeOpen()
        yield* waitAtMost(FLUSH_MILLIS, Effect.raceFirst(idle.await, network.closed))
      }
      this.network = undefined
      this.queue.close()
      this.subscriptions.close(closed(this.settings.id))
      if (network === undefined) return
      network.disconnect(this.reportsDeathOnClose)
      yield* waitAtMost(network.batcher.unsent > 0 ? FLUSH_MILLIS : HANG_UP_MILLIS, network.closed)
      network.destroy()
    })
  }
}

/** The `Bus` service's interface, which Node and browsers share. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { BusError } from "./BusError.js"

/** The options of `bus.publish`: whether to wait for the broker, and the message's MQTT 5 properties. */
export interface PublishOptions {
  /** At 1, `publish` waits for the broker to confirm. Default: 0. */
  readonly qos?: 0 | 1 | undefined
  /** The broker keeps the topic's last retained message for later subscribers. An empty payload clears it. */
  readonly retain?: boolean | undefined
  /** The broker drops the message where it has waited this long, rounded up to seconds. */
  readonly expiry?: Duration.DurationInput | undefined
  /** The topic to which a receiver should publish its reply. */
  readonly responseTopic?: string | undefined
  /** Bytes for a receiver to copy into its reply, so that you can match the two. */
  readonly correlationData?: Uint8Array | undefined
  /** The format of the payload, such as `"application/json"`. */
  readonly contentType?: string | undefined
  /** Names and values that travel with the message. A list sends the name once for each value. */
  readonly userProperties?: Readonly<Record<string, string | ReadonlyArray<string>>> | undefined
}

/** What `bus.publish` succeeds with. Read it to learn whether anyone was subscribed to the topic. */
export interface Published {
  /** True if the broker said that nobody is subscribed. Only some brokers say so, and only at QoS 1. */
  readonly unheard: boolean
  /** PUBACK's reason code, at QoS 1: 0, or 0x10 if nobody is subscribed. A refusal comes as a `BusError`. */
  readonly reasonCode?: number | undefined
}

/**
 * The options of `bus.subscribe`. The defaults suit a plain listener. For a work queue, subscribe to a `$share/…`
 * filter with `manualAck` and `prefetch`.
 */
export interface SubscribeOptions {
  /** The highest QoS to receive at. Default: 1. */
  readonly qos?: 0 | 1 | undefined
  /** Leaves acknowledging to `message.ack`. By default a message is acknowledged when the stream emits it. */
  readonly manualAck?: boolean | undefined
  /** For `$share/…` filters: how many unacknowledged messages the broker may send. Default: 64. */
  readonly prefetch?: number | undefined
  /** Leaves out what this bus itself publishes. */
  readonly noLocal?: boolean | undefined
  /** `false` leaves out the messages that were retained before the subscription. Default: `true`. */
  readonly retained?: boolean | undefined
  /** Keeps the publisher's `retain` flag on live messages. */
  readonly retainAsPublished?: boolean | undefined
  /** How many unread messages may wait, within 64 MiB, before the stream fails as `Full`. Default: 10,000. */
  readonly capacity?: number | undefined
  /** Sent with SUBSCRIBE, also after a reconnect, for a broker that reads them. A list repeats the name. */
  readonly userProperties?: Readonly<Record<string, string | ReadonlyArray<string>>> | undefined
}

/** An MQTT message, as a subscription's `messages` stream gives it. Read its content from `text` or `payload`. */
export interface Message {
  /** The topic that it was published to. */
  readonly topic: string
  /** The bytes of its content. */
  readonly payload: Uint8Array
  /** The payload as UTF-8, with U+FFFD for bytes that are not. */
  readonly text: string
  /** The QoS at which it arrived: the lower of the publisher's and the subscription's. */
  readonly qos: 0 | 1
  /** True if the broker had retained it before you subscribed. With `retainAsPublished`, it is the publisher's flag. */
  readonly retain: boolean
  /** How much of its expiry interval was left on delivery. Undefined if it never expires. */
  readonly expiry: Duration.Duration | undefined
  /** The topic at which the publisher wants a reply, if any. */
  readonly responseTopic: string | undefined
  /** Bytes to copy into a reply, so that the publisher can match the two. */
  readonly correlationData: Uint8Array | undefined
  /** The format of the payload, if the publisher named one. */
  readonly contentType: string | undefined
  /** The names and values that the publisher added. A name that came more than once has a list. */
  readonly userProperties: Readonly<Record<string, string | ReadonlyArray<string>>>
  /** Acknowledges the message, under `manualAck`. Running it again does nothing. */
  readonly ack: Effect.Effect<void>
}

/**
 * What `bus.subscribe` succeeds with, once the broker has confirmed it. It survives reconnects, and ends with its
 * scope. To stop earlier without losing queued messages, run `unsubscribe` and read `messages` to its end.
 */
export interface Subscription {
  /** The messages as they arrive. It fails as `Full` if its reader falls more than `capacity` behind. */
  readonly messages: Stream.Stream<Message, BusError>
  /** Asks the broker to send no more. `messages` ends after those that the broker had already queued. */
  readonly unsubscribe: Effect.Effect<void>
}

/**
 * What `yield* Bus.Bus` gives: a connection on which to publish and subscribe to plain MQTT messages. Use it to talk to
 * devices or programs that do not speak JSON-RPC. For calls and notifications, use `Client`.
 */
export interface BusService {
  /** The name of this bus, from its options. */
  readonly id: string
  /** The kind of bus, such as `"backend"`. It is part of each request's topic. */
  readonly role: string
  /**
   * The MQTT client id, which stays the same through reconnects. Responses arrive on `priv/CLIENT_ID`. Keep it secret:
   * on a frontend bus, whoever knows it can use this client's session.
   */
  readonly clientId: Redacted.Redacted
  /**
   * Sends a message to a topic. While the broker is away, it waits up to the bus's `timeout`. A message that has failed
   * is never sent later.
   */
  publish(topic: string, payload: string | Uint8Array, options?: PublishOptions): Effect.Effect<Published, BusError>
  /**
   * Subscribes to one or more topic filters until the scope ends, and succeeds once the broker has confirmed them. A
   * message that matches several of the filters arrives once for each.
   */
  subscribe(
    filters: string | ReadonlyArray<string>,
    options?: SubscribeOptions
  ): Effect.Effect<Subscription, BusError, Scope.Scope>
}

/**
 * The service that clients and workers require in order to reach a broker. Provide it with `Bus.layer` or another layer
 * of this module. Yield it yourself only to publish or subscribe to plain MQTT messages.
 *
 * @example
 * ```ts
 * import { Effect, Stream } from "effect"
 * import { Bus } from "effect-beekeeper"
 *
 * const watchSensors = Effect.gen(function* () {
 *   const bus = yield* Bus.Bus
 *   const { messages } = yield* bus.subscribe("sensors/+/temperature")
 *   yield* Stream.runForEach(messages, ({ text, topic }) => Effect.log(topic, text))
 * }).pipe(Effect.scoped)
 * ```
 */
export class Bus extends Context.Tag("effect-beekeeper/Bus")<Bus, BusService>() {}

/** Where a layer puts a client's transport that is no bus. A bus's layer clears it, so the innermost of them counts. */
export const TRANSPORT_KEY = "effect-beekeeper/Transport"

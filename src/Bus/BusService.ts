/** The `Bus` service's interface, which Node and browsers share. */
import * as Context from "effect/Context"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { BusError } from "./BusError.js"

/** How a message is sent. */
export interface PublishOptions {
  /** At 1, `publish` waits for the broker to confirm. Default: 0. */
  readonly qos?: 0 | 1 | undefined
  /** The broker keeps the topic's last retained message for later subscribers. An empty payload clears it. */
  readonly retain?: boolean | undefined
  /** The broker drops the message where it has waited this long, rounded up to seconds. */
  readonly expiry?: Duration.DurationInput | undefined
  readonly responseTopic?: string | undefined
  readonly correlationData?: Uint8Array | undefined
  readonly contentType?: string | undefined
  /** A list sends the name once for each value. */
  readonly userProperties?: Readonly<Record<string, string | ReadonlyArray<string>>> | undefined
}

/** What the broker said of a published message. */
export interface Published {
  /** True where it said that nobody is subscribed. Only some brokers do, and only at QoS 1. */
  readonly unheard: boolean
  /** That of PUBACK, at QoS 1: 0, or 0x10 for `unheard`. Any other is the `reasonCode` of a `BusError`. */
  readonly reasonCode?: number | undefined
}

/** How a subscription receives. */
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

/** A received message. */
export interface Message {
  readonly topic: string
  readonly payload: Uint8Array
  /** The payload as UTF-8, with U+FFFD for bytes that are not. */
  readonly text: string
  readonly qos: 0 | 1
  readonly retain: boolean
  /** What is left of the message's life. */
  readonly expiry: Duration.Duration | undefined
  readonly responseTopic: string | undefined
  readonly correlationData: Uint8Array | undefined
  readonly contentType: string | undefined
  /** A name that came more than once has a list. */
  readonly userProperties: Readonly<Record<string, string | ReadonlyArray<string>>>
  /** Acknowledges the message, under `manualAck`. Running it again does nothing. */
  readonly ack: Effect.Effect<void>
}

/** A subscription that the broker has confirmed. It survives reconnects, and ends with its scope. */
export interface Subscription {
  readonly messages: Stream.Stream<Message, BusError>
  /** Asks for no more. `messages` ends behind what the broker had already queued. */
  readonly unsubscribe: Effect.Effect<void>
}

/** A connection to one MQTT 5 bus. */
export interface BusService {
  readonly id: string
  readonly role: string
  /** The same through every reconnect. Only this client can read `priv/CLIENT_ID`. */
  readonly clientId: Redacted.Redacted
  /** While the broker is away, this waits for it up to the bus's timeout. What failed is never sent later. */
  publish(topic: string, payload: string | Uint8Array, options?: PublishOptions): Effect.Effect<Published, BusError>
  /** A message that matches several of the filters arrives once for each. */
  subscribe(
    filters: string | ReadonlyArray<string>,
    options?: SubscribeOptions
  ): Effect.Effect<Subscription, BusError, Scope.Scope>
}

/** The bus that clients and workers talk over. */
export class Bus extends Context.Tag("effect-beekeeper/Bus")<Bus, BusService>() {}

/** Where a layer puts a client's transport that is no bus. A bus's layer clears it, so the innermost of them counts. */
export const TRANSPORT_KEY = "effect-beekeeper/Transport"

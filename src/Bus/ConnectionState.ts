/**
 * What the broker announced when it accepted the connection, as `Bus.connectionState` gives it. The bus keeps to these
 * limits by itself, so you need them only for diagnosis. One that is absent has the default of MQTT 5.
 */
export interface ConnackProperties {
  /** How many unconfirmed QoS 1 messages the broker takes from this client at once. */
  readonly receiveMaximum?: number
  /** The highest QoS at which the broker takes messages. */
  readonly maximumQoS?: number
  /** The largest packet that the broker takes, in bytes. */
  readonly maximumPacketSize?: number
  /** How many topic aliases the broker lets this client set. */
  readonly topicAliasMaximum?: number
  /** Whether the broker keeps retained messages. */
  readonly retainAvailable?: boolean
  /** Whether topic filters may hold `+` and `#`. */
  readonly wildcardSubscriptionAvailable?: boolean
  /** Whether the broker takes `$share/…` filters, with which workers share calls. */
  readonly sharedSubscriptionAvailable?: boolean
  /** Whether the broker can mark each message with the subscriptions that it matched. */
  readonly subscriptionIdentifiersAvailable?: boolean
  /** The keep-alive in seconds that the broker demands, in place of the client's. */
  readonly serverKeepAlive?: number
  /** For how many seconds the broker keeps the MQTT session after a disconnect. */
  readonly sessionExpiryInterval?: number
  /** A text from which the broker suggests that clients build their response topics. */
  readonly responseInformation?: string
  /** Another broker that this one suggests. */
  readonly serverReference?: string
  /** The broker's remark on the connection, for a person to read. */
  readonly reasonString?: string
  /** The broker's own names and values. A name that came more than once has a list. */
  readonly userProperties?: Readonly<Record<string, string | ReadonlyArray<string>>>
}

/** Whether a bus is connected, with the details, as `Bus.connectionState` gives it. Narrow it by `online`. */
export type ConnectionState =
  | {
    /** The bus is connected. */
    readonly online: true
    /** What the broker announced when it accepted the connection. */
    readonly connack: ConnackProperties
  }
  | {
    /** The bus has lost its connection. */
    readonly online: false
    /** Why the connection ended. */
    readonly message: string
    /** The reason code of the broker's DISCONNECT, if it sent one. */
    readonly reasonCode: number | undefined
  }

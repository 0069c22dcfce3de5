/** The properties of the broker's CONNACK. One that is absent has the default of MQTT 5. */
export interface ConnackProperties {
  readonly receiveMaximum?: number
  readonly maximumQoS?: number
  readonly maximumPacketSize?: number
  readonly topicAliasMaximum?: number
  readonly retainAvailable?: boolean
  readonly wildcardSubscriptionAvailable?: boolean
  readonly sharedSubscriptionAvailable?: boolean
  readonly subscriptionIdentifiersAvailable?: boolean
  /** Seconds. */
  readonly serverKeepAlive?: number
  /** Seconds. */
  readonly sessionExpiryInterval?: number
  readonly responseInformation?: string
  readonly serverReference?: string
  readonly reasonString?: string
  /** A name that came more than once has a list. */
  readonly userProperties?: Readonly<Record<string, string | ReadonlyArray<string>>>
}

/** A bus's connection to its broker. */
export type ConnectionState =
  | { readonly online: true, readonly connack: ConnackProperties }
  | {
    readonly online: false
    /** Why the connection ended. */
    readonly message: string
    /** That of the broker's DISCONNECT, where it sent one. */
    readonly reasonCode: number | undefined
  }

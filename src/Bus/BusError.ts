/** The error of everything that a bus does. */
import * as Data from "effect/Data"
import { quote } from "./internal/SafeText.js"

/**
 * The bus could not connect, publish or subscribe. A call can fail with it too. That call's handler may have run only
 * if the `reason` is `Unconfirmed` or `Closed`; after `Unreachable`, any method is safe to retry.
 */
export class BusError extends Data.TaggedError("BusError")<{
  /**
   * What went wrong:
   * - `Unreachable`: no broker took the connection, the message or the subscription in time. Nothing was sent.
   * - `Untrusted`: the TLS handshake failed over a certificate.
   * - `Refused`: the broker said no, with `reasonCode`.
   * - `Unconfirmed`: a message was sent, and the broker did not confirm it. It may have arrived.
   * - `Full`: a queue of this process or of the broker has reached its limit.
   * - `TooLarge`: the message is over 16 MiB, or over the broker's packet limit.
   * - `Invalid`: a topic, property or option that MQTT, or this broker, does not allow.
   * - `Closed`: the bus's scope has ended.
   */
  readonly reason: "Unreachable" | "Untrusted" | "Refused" | "Unconfirmed" | "Full" | "TooLarge" | "Invalid" | "Closed"
  /** The cause, for a person to read. */
  readonly message: string
  /** The MQTT reason code, where the broker gave one. */
  readonly reasonCode?: number | undefined
}> {}

/** The `reasonCode` of a missing permission, on any driver. */
export const NOT_AUTHORIZED = 0x87

export const invalid = (message: string): BusError => new BusError({ reason: "Invalid", message })

export const closed = (busId: string): BusError =>
  new BusError({ reason: "Closed", message: `Bus ${quote(busId)} is closed` })

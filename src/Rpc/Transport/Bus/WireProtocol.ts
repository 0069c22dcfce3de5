/** Our additions to the wire protocol: deadlines, control messages and streams. docs/wire.md describes them. */
import * as Address from "../../../Bus/Address.js"
import type { Delivery } from "../../../Bus/Driver.js"
import { Property, propertyOf } from "../../../Bus/internal/WireProperties.js"
import { isObject } from "../../Codec/RpcMessage.js"

export { Property, propertyOf }

/**
 * A broker counts a message's expiry down while it waits, which tells the worker how long that was with no clock in
 * common. The margin keeps the broker from dropping the request, so that a Perl worker sees a plain call.
 */
const EXPIRY_MARGIN_SECONDS = 3600

/** About 25 days. A longer wait goes out as none at all. */
export const MAX_TTL_MILLIS = 2 ** 31

export const expiryFor = (ttlMillis: number): number => Math.ceil(ttlMillis / 1000) + EXPIRY_MARGIN_SECONDS

/** The time left to a request on its arrival, in milliseconds. It errs on the long side. */
export const remainingOf = (message: Delivery): number => {
  const text = propertyOf(message, Property.ttl)
  const ttl = text ? Number(text) : NaN
  if (!(ttl >= 0 && ttl <= MAX_TTL_MILLIS)) return Infinity
  // A broker counts whole seconds, so one of them may have been a moment.
  const waited = message.expiry === undefined ? 0 : expiryFor(ttl) - message.expiry - 1
  return ttl - Math.max(waited, 0) * 1000
}

/** Every worker of the service reads this. The reply address says whose call is meant. */
export const controlAddress = (role: string, service?: string): Address.Address =>
  Address.request(role, service === undefined ? "_bkpr.control" : `_bkpr.control.${service}`)

/** A broker's ACLs see only the address, so a notification's payload may not name another method. */
export const isNotificationOf = ({ address }: Delivery, role: string, method: string): boolean =>
  address.text === Address.notification(role, method).text && address.path.at(-1) !== Address.WILDCARD

/** At a control address: every worker answers with an empty message. */
export const PING = `{"ping":true}`

/** Cancels call `id`; or, with `read`, says that its caller has read the stream up to that frame. */
export interface Control {
  readonly id: number
  readonly read?: number | undefined
}

export const isControl = (value: unknown): value is Control =>
  isObject(value) && Number.isSafeInteger(value.id) && (value.read === undefined || Number.isSafeInteger(value.read))

/** Both ends of a stream send a heartbeat this often, and give up after three missed ones. */
export const HEARTBEAT_MILLIS = 5_000
export const SILENT_BEATS = 3

/** What a worker may send ahead of the reader. */
export const WINDOW_FRAMES = 32
export const WINDOW_BYTES = 1024 * 1024

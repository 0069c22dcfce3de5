/** The user properties of the wire protocol, and what we add to it. docs/wire.md describes both. */
import * as Address from "../../../Bus/Address.js"
import type { Delivery } from "../../../Bus/Driver.js"
import { isObject } from "../../Codec/RpcMessage.js"

export const Property = {
  auth: "auth",
  callerId: "clid",
  callerAddress: "addr",
  forwardTo: "fwd_to",
  traceparent: "traceparent",
  /** Beside `auth`: `router` or `gateway`, whichever vouches for it. */
  vouchedBy: "_bkpr_vouched",
  /** On a request: the milliseconds that its caller will wait. */
  ttl: "_bkpr_ttl",
  /** On a call: its id again. It marks a caller whose ids never repeat, and asks our broker for a notice if it is dropped. */
  callId: "_bkpr_nack",
  /** On our broker's notice of a drop: `unserved` or `redelivered`. */
  dropped: "_bkpr_dropped",
  /** On a request: how often workers that no longer accept its method have passed it on. */
  declined: "_bkpr_declined",
  /** On a call: the caller takes the result as frames. */
  stream: "_bkpr_stream",
  /** On a frame: its number, from 0. */
  frame: "_bkpr_frame",
  /** On frame 0: the worker's name for itself, by which its death is reported. */
  worker: "_bkpr_worker",
  /** On the last frame. */
  end: "_bkpr_end"
} as const

export const propertyOf = (message: Delivery, name: string): string | undefined => {
  if (message.userProperties === undefined) return undefined
  for (const property of message.userProperties) if (property[0] === name) return property[1]
  return undefined
}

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

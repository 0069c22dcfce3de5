/** The names of the user properties that calls carry, for the broker and the layers above. See docs/wire.md. */
import type { Message } from "../Driver.js"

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
  /** On a call: its id again. It marks a caller whose ids never repeat, and asks our broker for a drop notice. */
  callId: "_bkpr_nack",
  /** On our broker's notice that it dropped a call: `unserved` or `redelivered`. */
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

export const propertyOf = (message: Pick<Message, "userProperties">, name: string): string | undefined =>
  message.userProperties?.find((property) => property[0] === name)?.[1]

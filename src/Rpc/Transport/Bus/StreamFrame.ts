/**
 * What makes a response a stream's frame. Perl's router drops a response's properties, and without them a frame would
 * pass for a whole answer, so a frame for a remote client repeats them in its payload.
 */
import type { Delivery, UserProperties } from "../../../Bus/Driver.js"
import { type Incoming, isObject } from "../../Codec/RpcMessage.js"
import { Property, propertyOf } from "./WireProtocol.js"

const MEMBER = "_bkpr"

export interface FrameHeader {
  readonly number: number
  readonly isLast: boolean
  readonly worker: string | undefined
}

/** `response` is the text of a JSON object. */
export const withProperties = (response: string, properties: UserProperties): string =>
  `${response.slice(0, -1)},"${MEMBER}":${JSON.stringify(Object.fromEntries(properties))}}`

/** A peer that knows no frames answers once, with all the items, which counts as a stream's only frame. */
export const headerOf = ({ body }: NonNullable<Incoming>, message: Delivery): FrameHeader => {
  const repeated = body[MEMBER]
  const read = (name: string): string | undefined =>
    propertyOf(message, name) ?? (isObject(repeated) && typeof repeated[name] === "string" ? repeated[name] : undefined)
  const number = read(Property.frame)
  const isLast = number === undefined || read(Property.end) !== undefined
  return { number: Number(number ?? 0), isLast, worker: read(Property.worker) }
}

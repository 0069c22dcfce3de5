/** What the broker reads of the calls that it carries. docs/wire.md describes these properties and topics. */
import * as Bytes from "../internal/Bytes.js"
import { Property, propertyOf } from "../internal/WireProperties.js"
import { decodePublish, encodePublish, type Publish } from "../Mqtt/Packet/Publish.js"
import { nameProblem } from "../Mqtt/Packet/Topic.js"
import type { PublishedMessage } from "./PublishedMessage.js"

/** A cancellation and a stream's first frame are far smaller than this. */
const MAX_PARSED_BYTES = 1024
const MAX_KEY_LENGTH = 256

const key = (message: Publish, id: unknown, replyTopic: string | undefined): string | undefined => {
  const caller = propertyOf(message, Property.callerAddress) ?? replyTopic
  if (caller === undefined || (typeof id !== "string" && typeof id !== "number")) return undefined
  const text = `${id} ${caller}`
  return text.length <= MAX_KEY_LENGTH ? text : undefined
}

const bodyOf = ({ payload }: Publish): { readonly id?: unknown, readonly read?: unknown } => {
  try {
    return payload.length > MAX_PARSED_BYTES ? {} : JSON.parse(Bytes.toText(payload)) ?? {}
  } catch {
    return {}
  }
}

/** Identifies a call among those of all callers. */
export const keyOfCall = ({ packet }: PublishedMessage): string | undefined => {
  const call = decodePublish(packet)
  return key(call, propertyOf(call, Property.callId), call.responseTopic)
}

/** The call that a frame answers. */
export const keyOfFrame = ({ packet }: PublishedMessage): string | undefined => {
  const frame = decodePublish(packet)
  return key(frame, bodyOf(frame).id, frame.topic)
}

/** The call that a message cancels, if it is a cancellation. */
export const keyOfCancellation = ({ levels, packet }: PublishedMessage): string | undefined => {
  if (levels[3] !== "control" || levels[2] !== "_bkpr" || levels[0] !== "req") return undefined
  const control = decodePublish(packet)
  const { id, read } = bodyOf(control)
  return read === undefined ? key(control, id, control.responseTopic) : undefined
}

export const timesDeclined = ({ packet }: PublishedMessage): number =>
  Number(propertyOf(decodePublish(packet), Property.declined))

/** Whether it asks an application's service for work, and is within its deadline. */
export const isOpenRequest = (message: PublishedMessage): boolean => {
  const { levels } = message
  if (levels[0] !== "req" || levels.slice(2).some((level) => level.startsWith("_")) || message.isExpired) return false
  return !(Number(propertyOf(decodePublish(message.packet), Property.ttl)) <= message.age)
}

/** The PUBLISH that tells a caller that its call was dropped, if it has asked to be told. */
export const dropNotice = (message: PublishedMessage, reason: string): Uint8Array | undefined => {
  if (message.qos === 0) return undefined
  const call = decodePublish(message.packet)
  const { correlationData, responseTopic, userProperties = [] } = call
  if (responseTopic === undefined || propertyOf(call, Property.callId) === undefined) return undefined
  if (nameProblem(responseTopic) !== undefined) return undefined
  return encodePublish({
    topic: responseTopic,
    payload: Bytes.empty,
    qos: 0,
    correlationData,
    userProperties: [...userProperties.filter(([name]) => name !== Property.dropped), [Property.dropped, reason]]
  })
}

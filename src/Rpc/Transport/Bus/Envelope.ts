/** Where a request or a notification is published, and with which properties. */
import { BusError } from "../../../Bus/BusError.js"
import type { Settings } from "../../../Bus/Mqtt/MqttSettings.js"
import type { Outgoing } from "../../../Bus/Mqtt/PublishQueue.js"
import { printRequest } from "../../Codec/RpcMessage.js"
import { digits } from "../../internal/Digits.js"
import * as MethodName from "../../internal/MethodName.js"
import * as RpcError from "../../RpcError.js"
import type { OutgoingRequest } from "../Transport.js"
import { expiryFor, MAX_TTL_MILLIS, Property } from "./WireProtocol.js"

type Properties = Array<readonly [string, string]>

/** The role of the bus that a message is meant for, where routers have to carry it there. */
const remoteRole = (settings: Settings, { address }: OutgoingRequest): string | undefined =>
  address === undefined ? settings.forwardTo : address.split(".", 1)[0]

export const isRouted = (settings: Settings, request: OutgoingRequest): boolean => remoteRole(settings, request) !== undefined

export const targetRole = (settings: Settings, request: OutgoingRequest): string =>
  remoteRole(settings, request) ?? settings.role

const inherit = ({ context, traceparent }: OutgoingRequest, properties: Properties): Properties => {
  if (context.auth !== undefined) properties.push([Property.auth, context.auth])
  if (context.vouchedBy !== undefined) properties.push([Property.vouchedBy, context.vouchedBy])
  if (context.callerId !== undefined) properties.push([Property.callerId, context.callerId])
  if (traceparent !== undefined) properties.push([Property.traceparent, traceparent])
  if (context.properties !== undefined) properties.push(...context.properties)
  return properties
}

/** The topic to publish to: `topic` itself, or one of the routers' two lanes, with `topic` added to `properties`. */
const route = (settings: Settings, request: OutgoingRequest, topic: string, properties: Properties): string => {
  const role = remoteRole(settings, request)
  if (role === undefined) return topic
  const name = request.address?.slice(role.length + 1)
  properties.push([Property.forwardTo, name ? `${topic}@${name}` : topic])
  return `${topic.slice(0, 3)}/${role}-${Math.random() < 0.5 ? 1 : 2}`
}

export interface RequestOptions {
  readonly responseTopic: string
  /** Absent in fire and forget. */
  readonly id: number | undefined
  readonly ttlMillis: number
  readonly isStream: boolean
}

/** As literals, because the first `push` makes room for seventeen. */
const ownProperties = (ttl: number | undefined, id: number | undefined): Properties => {
  if (ttl === undefined) return id === undefined ? [] : [[Property.callId, digits(id)]]
  return id === undefined ? [[Property.ttl, `${ttl}`]] : [[Property.ttl, `${ttl}`], [Property.callId, digits(id)]]
}

export const forRequest = (settings: Settings, request: OutgoingRequest, options: RequestOptions): Outgoing => {
  const ttl = options.ttlMillis <= MAX_TTL_MILLIS ? Math.ceil(Math.max(options.ttlMillis, 0)) : undefined
  const userProperties = inherit(request, ownProperties(ttl, options.id))
  if (options.isStream) userProperties.push([Property.stream, "1"])
  return {
    topic: route(settings, request, MethodName.requestTopic(targetRole(settings, request), request.service), userProperties),
    payload: printRequest(request.method, request.params, options.id),
    qos: 1,
    responseTopic: options.responseTopic,
    expiry: ttl === undefined ? undefined : expiryFor(ttl),
    userProperties
  }
}

export const forNotification = (settings: Settings, request: OutgoingRequest): Outgoing => {
  const userProperties = inherit(request, [])
  const topic = MethodName.notificationTopic(targetRole(settings, request), request.method)
  return {
    topic: route(settings, request, topic, userProperties),
    payload: printRequest(request.method, request.params),
    qos: 0,
    userProperties
  }
}

/** A full queue and a size limit are the same to a caller wherever on the way they are met. */
export const toCallError = (error: BusError, method: string): RpcError.CallError => {
  if (error.reason === "Full") return new RpcError.Overloaded({ method, data: error.message })
  if (error.reason === "TooLarge") return new RpcError.MessageTooLarge({ method, data: error.message })
  return new BusError({ reason: error.reason, reasonCode: error.reasonCode, message: `${error.message} (${method})` })
}

/** Where a request or a notification is published, and with which properties. */
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/BusError.js"
import type { BusSettings } from "../../../Bus/BusSettings.js"
import type { Message } from "../../../Bus/Driver.js"
import { printRequest } from "../../Codec/RpcMessage.js"
import * as RpcError from "../../RpcError.js"
import type { OutgoingRequest } from "../Transport.js"
import { expiryFor, MAX_TTL_MILLIS, Property } from "./WireProtocol.js"

type Properties = Array<readonly [string, string]>

/** The role of the bus that a message is meant for, where routers have to carry it there. */
const remoteRole = (settings: BusSettings, { address }: OutgoingRequest): string | undefined =>
  address === undefined ? settings.forwardTo : address.split(".", 1)[0]

export const isRouted = (settings: BusSettings, request: OutgoingRequest): boolean =>
  remoteRole(settings, request) !== undefined

export const targetRole = (settings: BusSettings, request: OutgoingRequest): string =>
  remoteRole(settings, request) ?? settings.role

const inherit = ({ context, traceparent }: OutgoingRequest, properties: Properties): Properties => {
  if (context.auth !== undefined) properties.push([Property.auth, context.auth])
  if (context.vouchedBy !== undefined) properties.push([Property.vouchedBy, context.vouchedBy])
  if (context.callerId !== undefined) properties.push([Property.callerId, context.callerId])
  if (traceparent !== undefined) properties.push([Property.traceparent, traceparent])
  if (context.properties !== undefined) properties.push(...context.properties)
  return properties
}

/** Where to send: to `target` itself, or to one of the routers' two addresses, with `target` added to `properties`. */
const route = (
  settings: BusSettings,
  request: OutgoingRequest,
  target: Address.Address,
  properties: Properties
): Address.Address => {
  const role = remoteRole(settings, request)
  if (role === undefined) return target
  const name = request.address?.slice(role.length + 1)
  properties.push([Property.forwardTo, name ? `${target.text}@${name}` : target.text])
  return Address.make(target.kind, [`${role}-${Math.random() < 0.5 ? 1 : 2}`])
}

export interface RequestOptions {
  readonly replyTo: Address.Address
  /** Absent in fire and forget. */
  readonly id: number | undefined
  readonly ttlMillis: number
  readonly isStream: boolean
}

export const forRequest = (settings: BusSettings, request: OutgoingRequest, options: RequestOptions): Message => {
  const ttl = options.ttlMillis <= MAX_TTL_MILLIS ? Math.ceil(Math.max(options.ttlMillis, 0)) : undefined
  const target = Address.request(targetRole(settings, request), request.service)
  const userProperties: Properties = ttl === undefined ? [] : [[Property.ttl, `${ttl}`]]
  if (options.id !== undefined) userProperties.push([Property.callId, `${options.id}`])
  inherit(request, userProperties)
  if (options.isStream) userProperties.push([Property.stream, "1"])
  return {
    address: route(settings, request, target, userProperties),
    payload: printRequest(request.method, request.params, options.id),
    isReliable: true,
    replyTo: options.replyTo,
    expiry: ttl === undefined ? undefined : expiryFor(ttl),
    userProperties
  }
}

export const forNotification = (settings: BusSettings, request: OutgoingRequest): Message => {
  const userProperties = inherit(request, [])
  const target = Address.notification(targetRole(settings, request), request.method)
  return {
    address: route(settings, request, target, userProperties),
    payload: printRequest(request.method, request.params),
    userProperties
  }
}

/** A full queue and a size limit are the same to a caller wherever on the way they are met. */
export const toCallError = (error: BusError, method: string): RpcError.CallError => {
  if (error.reason === "Full") return new RpcError.Overloaded({ method, data: error.message })
  if (error.reason === "TooLarge") return new RpcError.MessageTooLarge({ method, data: error.message })
  return new BusError({ reason: error.reason, reasonCode: error.reasonCode, message: `${error.message} (${method})` })
}

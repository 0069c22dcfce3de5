/** Checks a request from a frontend before it is forwarded, and picks the properties that go with it. */
import * as Address from "../../../Bus/Address.js"
import type { Delivery } from "../../../Bus/Driver.js"
import { textProblem } from "../../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as CustomProperties from "../../../Rpc/internal/CustomProperties.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { MAX_TTL_MILLIS, Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { Settings } from "./RouterSettings.js"

const MAX_PROPERTIES = 16
const MAX_CORRELATION_BYTES = 256
/** Also keeps an address within 200 parts. A broker would disconnect the router for one with more. */
const MAX_ADDRESS_LENGTH = 256

const DIGITS = /^(?:0|[1-9]\d{0,14})$/

/** A request that may be forwarded. */
export interface ValidRequest {
  readonly address: Address.Address
  readonly service: string
  /** Absent in fire and forget. Of a batch, the first. */
  readonly id: RpcMessage.Id | undefined
  /** How many requests a batch has, or 1. */
  readonly count: number
  readonly ttlMillis: number | undefined
  /** Whether the caller takes frames. */
  readonly isStream: boolean
  /** Without `traceparent`, which the router may replace. */
  readonly properties: Array<readonly [string, string]>
}

export const correlationOf = ({ correlationData }: Delivery): Uint8Array | undefined =>
  correlationData !== undefined && correlationData.length <= MAX_CORRELATION_BYTES ? correlationData : undefined

const numberIn = (message: Delivery, name: string): string | undefined => {
  const text = propertyOf(message, name)
  return text !== undefined && DIGITS.test(text) ? text : undefined
}

/** The service, where a frontend may reach it. */
export const exposed = (service: string, { isExposed }: Settings): string | undefined =>
  service.length <= MAX_ADDRESS_LENGTH && MethodName.isName(service) && isExposed(service) ? service : undefined

/** The service that `child` names below `parent`, where a frontend may reach it. */
export const serviceIn = (child: Address.Address, parent: Address.Address, settings: Settings): string | undefined => {
  const { path, text } = child
  if (text.length > MAX_ADDRESS_LENGTH || !text.startsWith(`${parent.text}/`) || text.includes(".")) return undefined
  return exposed(path.slice(parent.path.length).join("."), settings)
}

const propertyProblem = (message: Delivery): string | undefined => {
  const properties = message.userProperties ?? []
  if (properties.length > MAX_PROPERTIES) return `it has over ${MAX_PROPERTIES} properties`
  if (properties.some(([name], index) => properties.findIndex(([other]) => other === name) < index)) {
    return "a property is repeated"
  }
  if (message.correlationData !== correlationOf(message)) {
    return `its correlation data is over ${MAX_CORRELATION_BYTES} bytes`
  }
  return undefined
}

/** It parses the payload, because a Perl worker runs whatever method that names. The bytes are forwarded unchanged. */
export const validate = (message: Delivery, role: string, settings: Settings): ValidRequest | StandardError => {
  if (message.isTruncated || message.payload.length > settings.maxRequestSize) {
    return new RpcError.MessageTooLarge({ data: `the request is over ${settings.maxRequestSize} bytes` })
  }
  const problem = propertyProblem(message)
  if (problem !== undefined) return new RpcError.InvalidRequest({ data: problem })
  const address = RouterAddresses.requestTarget(message)
  const service = serviceIn(address, Address.request(role), settings)
  // The same answer as for a service that does not exist, so that a client cannot find the hidden ones.
  if (service === undefined) return new RpcError.MethodNotAvailable()

  const parsed = RpcMessage.parseRequest(message.payload)
  const requests = Array.isArray(parsed) ? parsed : [parsed]
  let id: RpcMessage.Id | undefined
  for (const request of requests) {
    if (request instanceof RpcMessage.Malformed) return request.error
    const { method } = request
    if (MethodName.serviceOf(method) !== service || MethodName.isReserved(method) || !MethodName.isName(method)) {
      return new RpcError.MethodNotFound()
    }
    id ??= request.id
  }

  const properties = (message.userProperties ?? []).filter(([name]) => settings.forwardedProperties.has(name))
  const listedProblem = CustomProperties.problem(properties)
    ?? (properties.some(([, value]) => textProblem(value) !== undefined) ? "a property is not plain text" : undefined)
  if (listedProblem !== undefined) return new RpcError.InvalidRequest({ data: listedProblem })
  const ttl = numberIn(message, Property.ttl)
  const ttlMillis = ttl !== undefined && Number(ttl) <= MAX_TTL_MILLIS ? Number(ttl) : undefined
  if (ttlMillis !== undefined) properties.push([Property.ttl, ttl!])
  const callId = numberIn(message, Property.callId)
  if (callId !== undefined) properties.push([Property.callId, callId])
  const isStream = propertyOf(message, Property.stream) !== undefined
  if (isStream) properties.push([Property.stream, "1"])
  return { address, service, id, count: requests.length, ttlMillis, isStream, properties }
}

/** A payload over this size is not parsed just to refuse it. */
const MAX_REFUSED_BYTES = 64 * 1024

/** The error response to a refused request. Undefined where it has no id that its caller could match. */
export const errorResponse = (message: Delivery, error: StandardError): string | undefined => {
  const callId = numberIn(message, Property.callId)
  if (callId !== undefined) return RpcMessage.printError(callId, error)
  if (message.payload.length > MAX_REFUSED_BYTES) return undefined
  const parsed = RpcMessage.parseRequest(message.payload)
  if (!Array.isArray(parsed)) return parsed.id === undefined ? undefined : RpcMessage.printError(parsed.id, error)
  // An error for each member would let a small batch cause a large response.
  return parsed.some(({ id }) => id !== undefined) ? RpcMessage.printError(RpcMessage.NULL_ID, error) : undefined
}

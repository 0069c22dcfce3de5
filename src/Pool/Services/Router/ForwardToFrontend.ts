/** Forwards responses, notifications and death notices from the backend to the frontends, with payloads unchanged. */
import * as Effect from "effect/Effect"
import { inflateSync } from "node:zlib"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/Bus.js"
import { type Delivery, MAX_MESSAGE_SIZE, type Peer } from "../../../Bus/Driver.js"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { isDeflated } from "../../../Rpc/Transport/Bus/Inflate.js"
import { Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"
import { MethodMetrics } from "../../../Worker/Monitoring/MethodMetrics.js"
import type { FrontendConnection } from "./FrontendConnection.js"
import { exposed } from "./RequestValidator.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { RouterDependencies } from "./RouterDependencies.js"

/** The service in the death notice of a router's backend connection. Responses may have been lost with it. */
export const FORWARDER = "_bkpr.forwarder"

/** Only these properties are forwarded, because a broker's notice of a dropped call also holds the request's `auth`. */
const FORWARDED = new Set<string>([Property.frame, Property.worker, Property.end, Property.dropped, Property.callId])

const LOG_EVERY_MILLIS = 10_000

/** How our workers begin a response, which spares parsing the rest. */
const OUR_RESPONSE = /^\{"jsonrpc":"2\.0","id":(\d+),/

/** The id of the call that a response answers. A broker's notice of a drop has it as a property. */
const idOf = (response: Delivery): RpcMessage.Id | undefined => {
  const { payload } = response
  if (payload.length === 0) return propertyOf(response, Property.callId)
  try {
    const bytes = isDeflated(payload) ? inflateSync(payload, { maxOutputLength: MAX_MESSAGE_SIZE }) : payload
    const ours = OUR_RESPONSE.exec(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1", 0, 48))
    if (ours !== null) return ours[1]
    const [first] = [CacheProtocol.parse(bytes)].flat()
    return RpcMessage.isObject(first) ? JSON.stringify(first.id) : undefined
  } catch {
    return undefined
  }
}

export class ForwardToFrontend {
  private readonly metrics: MethodMetrics = new MethodMetrics(RouterContract.name, "notify", true)
  private readonly throttle: LogThrottle

  constructor(
    private readonly dependencies: RouterDependencies,
    private readonly frontends: ReadonlyArray<FrontendConnection>
  ) {
    this.throttle = new LogThrottle(LOG_EVERY_MILLIS, dependencies.backend.timers)
  }

  onResponse(frontend: FrontendConnection, message: Delivery): void {
    const { correlationData, payload } = message
    const [callerId] = RouterAddresses.parseCaller(propertyOf(message, Property.callerAddress) ?? "")
    if (callerId === undefined) return this.logError(`A response on ${quote(message.address.text)} has no valid "addr"`)
    // A stream counts as answered at its first frame.
    const id = (propertyOf(message, Property.frame) ?? "0") === "0" ? idOf(message) : undefined
    if (id !== undefined) this.dependencies.inFlight.end(callerId, id)

    const address = Address.inbox(callerId)
    const onFailed = (error: BusError): void => {
      this.logError(`A response was not delivered to ${frontend.id}. ${error.message}`)
      const id = error.reason === "TooLarge" ? idOf(message) : undefined
      if (id === undefined) return
      const instead = new RpcError.MessageTooLarge({ data: "the response is over the frontend's size limit" })
      frontend.deliver({ address, payload: RpcMessage.printError(id, instead), correlationData })
    }
    if (message.isTruncated) return onFailed(new BusError({ reason: "TooLarge", message: "It is over the size limit" }))
    const userProperties = message.userProperties!.filter(([name]) => FORWARDED.has(name))
    frontend.deliver({ address, payload, correlationData, userProperties }, onFailed)
  }

  onNotification(message: Delivery): void {
    const { sessions, settings: { frontendRole: role } } = this.dependencies
    const destination = propertyOf(message, Property.forwardTo) ?? ""
    const [target, name] = RouterAddresses.notificationTarget(destination, role) ?? []
    if (message.isTruncated || target === undefined) {
      this.metrics.onRejected(message.isTruncated ? "MessageTooLarge" : "InvalidRequest")
      return this.logError(`A notification for ${quote(destination)} is too large, or is not for ${role}`)
    }
    const startedAt = this.metrics.onStart()
    const onFailed = (error: BusError): void => {
      this.metrics.onError(error.reason === "TooLarge" ? "MessageTooLarge" : "Overloaded")
      this.logError(`A notification was not delivered. ${error.message}`)
    }
    // Even a private notification goes to every frontend, since its client may have reconnected to another one.
    for (const address of name === undefined ? [target] : sessions.callersAt(name).map((id) => Address.inbox(id))) {
      for (const frontend of this.frontends) frontend.deliver({ address, payload: message.payload }, onFailed)
    }
    this.metrics.onEnd(startedAt)
  }

  onDeath({ name, service = "" }: Peer): void {
    const peer = { name, service: exposed(service, this.dependencies.settings) }
    if (peer.service === undefined && service !== FORWARDER) return
    for (const frontend of this.frontends) frontend.announceDeath(peer)
  }

  private logError(text: string): void {
    if (this.throttle.allows()) this.dependencies.backend.run(Effect.logError(text))
  }
}

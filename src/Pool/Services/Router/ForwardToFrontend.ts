/** From the backend to the frontends: responses, notifications and word of deaths. Payloads cross as they are. */
import * as Effect from "effect/Effect"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/BusError.js"
import type { Delivery, Peer } from "../../../Bus/Driver.js"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"
import { MethodMetrics } from "../../../Worker/Monitoring/MethodMetrics.js"
import type { Parts } from "./ForwardToBackend.js"
import type { FrontendConnection } from "./FrontendConnection.js"
import { idOfResponse } from "./InFlightCalls.js"
import { exposed } from "./RequestValidator.js"

/** The service by which the death of a router's backend connection is reported. Responses may have gone to it. */
export const FORWARDER = "_bkpr.forwarder"

/** A broker's word of a drop also holds the request's `auth`, so properties cross only by name. */
const CROSSING: ReadonlySet<string> = new Set([
  Property.frame,
  Property.worker,
  Property.end,
  Property.dropped,
  Property.callId
])

const ADDRESS = /^priv\/(\w{16,23})@/
const DESTINATION = /^msg\/([\w-]+)(?:\/[\w-]+){1,100}(?:@([\w-]+))?$/

const LOG_EVERY_MILLIS = 10_000

export class ForwardToFrontend {
  private readonly metrics: MethodMetrics = new MethodMetrics(RouterContract.name, "notify", true)
  private readonly throttle: LogThrottle

  constructor(private readonly parts: Parts, private readonly frontends: ReadonlyArray<FrontendConnection>) {
    this.throttle = new LogThrottle(LOG_EVERY_MILLIS, parts.backend.timers)
  }

  onResponse(frontend: FrontendConnection, message: Delivery): void {
    const { correlationData, payload } = message
    const callerId = ADDRESS.exec(propertyOf(message, Property.callerAddress) ?? "")?.[1]
    if (callerId === undefined) return this.logError(`A response on ${quote(message.address.text)} has no valid "addr"`)
    const idOf = (): RpcMessage.Id | undefined =>
      payload.length === 0 ? propertyOf(message, Property.callId) : idOfResponse(payload)
    const id = (propertyOf(message, Property.frame) ?? "0") === "0" ? idOf() : undefined
    if (id !== undefined) this.parts.ledger.settle(callerId, id)

    const address = Address.inbox(callerId)
    const onFailed = (error: BusError): void => {
      this.logError(`A response was not delivered to ${frontend.id}. ${error.message}`)
      const id = error.reason === "TooLarge" ? idOf() : undefined
      if (id === undefined) return
      const instead = new RpcError.MessageTooLarge({ data: "the response is over the frontend's size limit" })
      frontend.deliver({ address, payload: RpcMessage.printError(id, instead), correlationData })
    }
    if (message.isTruncated) return onFailed(new BusError({ reason: "TooLarge", message: "It is over the size limit" }))
    const userProperties = message.userProperties!.filter(([name]) => CROSSING.has(name))
    frontend.deliver({ address, payload, correlationData, userProperties }, onFailed)
  }

  onNotification(message: Delivery): void {
    const { sessions, settings } = this.parts
    const destination = propertyOf(message, Property.forwardTo) ?? ""
    const [, role, name] = DESTINATION.exec(destination) ?? []
    if (message.isTruncated || role !== settings.frontendRole) {
      this.metrics.onRejected(message.isTruncated ? "MessageTooLarge" : "InvalidRequest")
      return this.logError(
        `A notification for ${quote(destination)} is too large, or is not for ${settings.frontendRole}`
      )
    }
    const startedAt = this.metrics.onStart()
    const onFailed = (error: BusError): void => {
      this.metrics.onError(error.reason === "TooLarge" ? "MessageTooLarge" : "Overloaded")
      this.logError(`A notification was not delivered. ${error.message}`)
    }
    // A client that reconnects may land on another frontend and say nothing, so a private one goes to each.
    const inboxes = name === undefined ? undefined : sessions.at(name).map((id) => Address.inbox(id))
    for (const address of inboxes ?? [Address.parse(destination)]) {
      for (const frontend of this.frontends) frontend.deliver({ address, payload: message.payload }, onFailed)
    }
    this.metrics.onEnd(startedAt)
  }

  onDeath({ name, service = "" }: Peer): void {
    const peer = { name, service: exposed(service, this.parts.settings) }
    if (peer.service === undefined && service !== FORWARDER) return
    for (const frontend of this.frontends) frontend.announceDeath(peer)
  }

  private logError(text: string): void {
    if (this.throttle.allows()) this.parts.backend.run(Effect.logError(text))
  }
}

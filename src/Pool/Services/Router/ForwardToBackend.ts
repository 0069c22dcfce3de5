/** From a frontend to the backend: requests, cancellations and stream reads. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import type * as Tracer from "effect/Tracer"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/BusError.js"
import type { Connection, Delivery, SendResult } from "../../../Bus/Driver.js"
import { Fifo } from "../../../Bus/internal/Fifo.js"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { controlAddress, isControl, Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"
import { MethodMetrics } from "../../../Worker/Monitoring/MethodMetrics.js"
import type { FrontendConnection } from "./FrontendConnection.js"
import type { InFlightCalls } from "./InFlightCalls.js"
import { RateLimiter } from "./RateLimiter.js"
import * as RequestValidator from "./RequestValidator.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { Settings } from "./RouterSettings.js"
import type { SessionTable } from "./SessionTable.js"

/** Bounds on the requests that wait while the session table is behind. */
export const HOLD_MILLIS = 5_000
const MAX_HELD = 10_000
const MAX_HELD_BYTES = 64 * 1024 * 1024

const MAX_CONTROL_BYTES = 128
/** A client's cancellations and stream reads may be this many times its requests. */
const CONTROL_FACTOR = 10

const REPORT_MILLIS = 10_000

/** Made once, because an error takes a stack trace, and these answer floods. */
const TOO_FAST = new RpcError.Overloaded({ data: "the client is over the router's rate limit" })
const TOO_MANY = new RpcError.Overloaded({ data: "too many requests are waiting at the router" })
const UNSERVED = new RpcError.MethodNotAvailable()

interface Arrival {
  readonly frontend: FrontendConnection
  readonly message: Delivery
  readonly callerId: string
  readonly at: number
}

export interface Parts {
  readonly settings: Settings
  readonly backend: Connection
  readonly sessions: SessionTable
  readonly ledger: InFlightCalls
  /** Absent where none is installed. */
  readonly tracer: Tracer.Tracer | undefined
  readonly nanos: () => bigint
}

/** Undefined where the request is, or may be, at the backend. */
const failureOf = (outcome: SendResult): StandardError | undefined => {
  if (outcome === "no consumers") return UNSERVED
  if (!(outcome instanceof BusError) || outcome.reason === "Unconfirmed") return undefined
  if (outcome.reason === "Full") return TOO_MANY
  if (outcome.reason === "TooLarge") return new RpcError.MessageTooLarge({ data: "the backend does not take it" })
  return outcome.reason === "Closed" ? UNSERVED : new RpcError.InternalError({ data: "the backend refused it" })
}

export class ForwardToBackend {
  private readonly metrics: MethodMetrics = new MethodMetrics(RouterContract.name, "forward", false)
  private readonly requests: RateLimiter
  private readonly anonymous: RateLimiter
  private readonly controls: RateLimiter
  private readonly anonymousControls: RateLimiter
  private readonly held: Fifo<readonly [Arrival, RequestValidator.Passed]> = new Fifo()
  private heldBytes: number = 0
  /** Only counts refusals, by error: a line for each would let any client fill the log. */
  private readonly refusals: LogThrottle

  constructor(private readonly parts: Parts) {
    const { anonymousRateLimit, rateLimit } = parts.settings
    this.requests = new RateLimiter(rateLimit)
    this.anonymous = new RateLimiter(anonymousRateLimit)
    this.controls = new RateLimiter(rateLimit * CONTROL_FACTOR)
    this.anonymousControls = new RateLimiter(anonymousRateLimit * CONTROL_FACTOR)
    const { timers } = parts.backend
    this.refusals = new LogThrottle(REPORT_MILLIS, timers, {
      timers,
      lines: 0,
      report: (leftOut) => {
        const counts = leftOut.map(([tag, count]) => `${count} ${tag}`).join(", ")
        parts.backend.run(
          Effect.logWarning(`Requests that did not cross in the last ${REPORT_MILLIS / 1000} s: ${counts}`)
        )
      }
    })
  }

  onRequest(frontend: FrontendConnection, message: Delivery): void {
    const { backend, settings } = this.parts
    const callerId = RequestValidator.callerOf(message)
    frontend.arrived++
    if (callerId === undefined) {
      this.metrics.onRejected("InvalidRequest")
      this.refusals.allows("InvalidRequest")
      return message.ack()
    }
    frontend.unsettled++
    const arrival: Arrival = { frontend, message, callerId, at: backend.timers.now() }
    if (!this.admits(arrival, 1)) return this.turnAway(arrival, TOO_FAST)
    const passed = RequestValidator.screen(message, backend.settings.role, settings)
    if (passed instanceof StandardError) return this.turnAway(arrival, passed)
    if (passed.count > 1 && !this.admits(arrival, passed.count - 1)) return this.turnAway(arrival, TOO_FAST)
    if (this.held.size >= MAX_HELD || this.heldBytes > MAX_HELD_BYTES) return this.turnAway(arrival, TOO_MANY)
    this.held.push([arrival, passed])
    this.heldBytes += message.payload.length
    this.release()
  }

  /** The requests that wait for the session table. */
  get heldCount(): number {
    return this.held.size
  }

  /** Forwards what waits, where the session table is fresh. */
  release(): void {
    const { backend, sessions } = this.parts
    for (let next = this.held.peek(); next !== undefined; next = this.held.peek()) {
      const [arrival, passed] = next
      const mayCross = backend.isOnline && sessions.isFresh
      if (!mayCross && backend.isOnline && backend.timers.now() - arrival.at < HOLD_MILLIS) return
      this.held.shift()
      this.heldBytes -= arrival.message.payload.length
      if (mayCross) this.forward(arrival, passed)
      else this.turnAway(arrival, UNSERVED)
    }
  }

  onControl(frontend: FrontendConnection, message: Delivery): void {
    const { backend, ledger, sessions, settings } = this.parts
    const { role } = backend.settings
    const callerId = RequestValidator.callerOf(message)
    const service = RequestValidator.serviceIn(message.address, controlAddress(role), settings)
    if (callerId === undefined || service === undefined || message.payload.length > MAX_CONTROL_BYTES) return
    const now = backend.timers.now()
    if (!backend.isOnline || !this.controls.admits(callerId, now)) return
    if (sessions.use(callerId) === undefined && !this.anonymousControls.admits("", now)) return
    const control = RpcMessage.parseIncoming(message.payload)?.body
    if (!isControl(control)) return
    if (control.read === undefined) ledger.settle(callerId, `${control.id}`)
    backend.send({
      address: controlAddress(role, service),
      payload: JSON.stringify({ id: control.id, read: control.read }),
      userProperties: [[Property.callerAddress, RouterAddresses.ofCaller(callerId, frontend.id)]]
    })
  }

  /** Anyone can make up client ids, so those without a session also share one allowance. */
  private admits({ at, callerId }: Arrival, count: number): boolean {
    return this.requests.admits(callerId, at, count)
      && (this.parts.sessions.has(callerId) || this.anonymous.admits("", at, count))
  }

  private forward(arrival: Arrival, { address, id, isStream, properties, service, ttlMillis }: RequestValidator.Passed): void {
    const { backend, ledger, nanos, sessions, tracer } = this.parts
    const { at, callerId, frontend, message } = arrival
    const auth = sessions.use(callerId)?.auth ?? null
    properties.push([Property.callerAddress, RouterAddresses.ofCaller(callerId, frontend.id)])
    properties.push([Property.callerId, callerId])
    if (auth !== null) properties.push([Property.auth, auth])

    const parent = Tracing.fromTraceparent(propertyOf(message, Property.traceparent))
    const span = tracer?.span("router.forward", Option.fromNullable(parent), Context.empty(), [], nanos(), "producer")
    span?.attribute("rpc.service", service)
    span?.attribute("bkpr.frontend", frontend.id)
    const traceparent = Tracing.toTraceparent(span ?? parent)
    if (traceparent !== undefined) properties.push([Property.traceparent, traceparent])

    const lane = isStream ? RouterAddresses.frames(frontend.id) : RouterAddresses.common(frontend.id, message.address.text.at(-1)!)
    if (id !== undefined) ledger.open(lane, callerId, id, ttlMillis)
    // The time that it was held counts too.
    const startedAt = this.metrics.onStart() - (backend.timers.now() - at)
    backend.send({
      address,
      payload: message.payload,
      isReliable: true,
      replyTo: lane,
      correlationData: message.correlationData,
      expiry: ttlMillis === undefined || message.expiry === undefined
        ? undefined
        : Math.max(message.expiry - Math.floor((backend.timers.now() - at) / 1000), 1),
      userProperties: properties
    }, (outcome) => {
      const error = failureOf(outcome)
      this.metrics.onEnd(startedAt)
      span?.end(nanos(), error === undefined ? Exit.void : Exit.fail(error))
      if (error === undefined) return this.settle(arrival)
      if (id !== undefined) ledger.settle(callerId, id)
      this.metrics.onError(error._tag)
      this.refuse(arrival, error)
    })
  }

  private turnAway(arrival: Arrival, error: StandardError): void {
    this.metrics.onRejected(error._tag)
    this.refuse(arrival, error)
  }

  private refuse(arrival: Arrival, error: StandardError): void {
    const { callerId, frontend, message } = arrival
    const payload = RequestValidator.refusal(message, error)
    if (payload !== undefined) {
      frontend.deliver({ address: Address.inbox(callerId), payload, correlationData: RequestValidator.correlationOf(message) })
    }
    this.refusals.allows(error._tag)
    this.settle(arrival)
  }

  private settle({ frontend, message }: Arrival): void {
    frontend.unsettled--
    message.ack()
  }
}

/** Forwards requests, cancellations and stream reads from a frontend to the backend, with their session's data. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/Bus.js"
import type { Delivery, SendResult } from "../../../Bus/Driver.js"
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
import { RateLimiter } from "./RateLimiter.js"
import * as RequestValidator from "./RequestValidator.js"
import * as RouterAddresses from "./RouterAddresses.js"
import type { RouterDependencies } from "./RouterDependencies.js"

/** Requests are held while the session table is not up to date, within these bounds. */
export const HOLD_MILLIS = 5_000
const MAX_HELD = 10_000
const MAX_HELD_BYTES = 64 * 1024 * 1024

const MAX_CONTROL_BYTES = 128
/** A client's cancellations and stream reads may be this many times its requests. */
const CONTROL_FACTOR = 10

const REPORT_MILLIS = 10_000

/** Made once, because each new error captures a stack trace, and these are sent in answer to floods. */
const TOO_FAST = new RpcError.Overloaded({ data: "the client is over the router's rate limit" })
const TOO_MANY = new RpcError.Overloaded({ data: "too many requests are waiting at the router" })
const UNSERVED = new RpcError.MethodNotAvailable()

interface IncomingRequest {
  readonly frontend: FrontendConnection
  readonly message: Delivery
  readonly callerId: string
  readonly arrivedAt: number
}

/** Undefined where the request is, or may be, at the backend. */
const failureOf = (result: SendResult): StandardError | undefined => {
  if (result === "no consumers") return UNSERVED
  if (!(result instanceof BusError) || result.reason === "Unconfirmed") return undefined
  if (result.reason === "Full") return TOO_MANY
  if (result.reason === "TooLarge") return new RpcError.MessageTooLarge({ data: "the backend does not take it" })
  return result.reason === "Closed" ? UNSERVED : new RpcError.InternalError({ data: "the backend refused it" })
}

export class ForwardToBackend {
  private readonly metrics: MethodMetrics = new MethodMetrics(RouterContract.name, "forward", false)
  private readonly requestLimit: RateLimiter
  private readonly anonymousRequestLimit: RateLimiter
  private readonly controlLimit: RateLimiter
  private readonly anonymousControlLimit: RateLimiter
  private readonly held: Fifo<readonly [IncomingRequest, RequestValidator.ValidRequest]> = new Fifo()
  private heldBytes: number = 0
  /** Only counts refusals, by error: a line for each would let any client fill the log. */
  private readonly refusals: LogThrottle

  constructor(private readonly dependencies: RouterDependencies) {
    const { backend, settings: { anonymousRateLimit, rateLimit } } = dependencies
    this.requestLimit = new RateLimiter(rateLimit)
    this.anonymousRequestLimit = new RateLimiter(anonymousRateLimit)
    this.controlLimit = new RateLimiter(rateLimit * CONTROL_FACTOR)
    this.anonymousControlLimit = new RateLimiter(anonymousRateLimit * CONTROL_FACTOR)
    this.refusals = new LogThrottle(REPORT_MILLIS, backend.timers, {
      timers: backend.timers,
      lines: 0,
      report: (leftOut) => {
        const counts = leftOut.map(([tag, count]) => `${count} ${tag}`).join(", ")
        backend.run(Effect.logWarning(`Requests that did not cross in the last ${REPORT_MILLIS / 1000} s: ${counts}`))
      }
    })
  }

  onRequest(frontend: FrontendConnection, message: Delivery): void {
    const { backend, settings } = this.dependencies
    const callerId = RouterAddresses.clientIdOf(message.replyTo)
    frontend.arrived++
    if (callerId === undefined) {
      this.metrics.onRejected("InvalidRequest")
      this.refusals.allows("InvalidRequest")
      return message.ack()
    }
    frontend.unacked++
    const incoming: IncomingRequest = { frontend, message, callerId, arrivedAt: backend.timers.now() }
    if (!this.admits(incoming, 1)) return this.reject(incoming, TOO_FAST)
    const request = RequestValidator.validate(message, backend.settings.role, settings)
    if (request instanceof StandardError) return this.reject(incoming, request)
    if (request.count > 1 && !this.admits(incoming, request.count - 1)) return this.reject(incoming, TOO_FAST)
    if (this.held.size >= MAX_HELD || this.heldBytes > MAX_HELD_BYTES) return this.reject(incoming, TOO_MANY)
    this.held.push([incoming, request])
    this.heldBytes += message.payload.length
    this.forwardHeld()
  }

  /** The requests that wait for the session table. */
  get heldCount(): number {
    return this.held.size
  }

  /** Forwards the held requests if the session table is up to date, and refuses those that cannot wait longer. */
  forwardHeld(): void {
    const { backend, sessions } = this.dependencies
    for (let next = this.held.peek(); next !== undefined; next = this.held.peek()) {
      const [incoming, request] = next
      const canForward = backend.isOnline && sessions.isUpToDate
      if (!canForward && backend.isOnline && backend.timers.now() - incoming.arrivedAt < HOLD_MILLIS) return
      this.held.shift()
      this.heldBytes -= incoming.message.payload.length
      if (canForward) this.forward(incoming, request)
      else this.reject(incoming, UNSERVED)
    }
  }

  onControl(frontend: FrontendConnection, message: Delivery): void {
    const { backend, inFlight, sessions, settings } = this.dependencies
    const { role } = backend.settings
    const callerId = RouterAddresses.clientIdOf(message.replyTo)
    const service = RequestValidator.serviceIn(message.address, controlAddress(role), settings)
    if (callerId === undefined || service === undefined || message.payload.length > MAX_CONTROL_BYTES) return
    const now = backend.timers.now()
    if (!backend.isOnline || !this.controlLimit.admits(callerId, now)) return
    if (sessions.getAndTouch(callerId) === undefined && !this.anonymousControlLimit.admits("", now)) return
    const control = RpcMessage.parseIncoming(message.payload)?.body
    if (!isControl(control)) return
    if (control.read === undefined) inFlight.end(callerId, `${control.id}`)
    backend.send({
      address: controlAddress(role, service),
      payload: JSON.stringify({ id: control.id, read: control.read }),
      userProperties: [[Property.callerAddress, RouterAddresses.printCaller(callerId, frontend.id)]]
    })
  }

  /** Anyone can make up client ids, so those without a session also share one allowance. */
  private admits({ arrivedAt, callerId }: IncomingRequest, count: number): boolean {
    return this.requestLimit.admits(callerId, arrivedAt, count)
      && (this.dependencies.sessions.has(callerId) || this.anonymousRequestLimit.admits("", arrivedAt, count))
  }

  private forward(incoming: IncomingRequest, request: RequestValidator.ValidRequest): void {
    const { backend, clock, inFlight, sessions, tracer } = this.dependencies
    const { arrivedAt, callerId, frontend, message } = incoming
    const { address, id, isStream, properties, service, ttlMillis } = request
    const auth = sessions.getAndTouch(callerId)?.auth ?? null
    properties.push([Property.callerAddress, RouterAddresses.printCaller(callerId, frontend.id)])
    properties.push([Property.callerId, callerId])
    if (auth !== null) properties.push([Property.auth, auth])

    const parent = Tracing.fromTraceparent(propertyOf(message, Property.traceparent))
    const nanos = (): bigint => clock.unsafeCurrentTimeNanos()
    const span = tracer?.span("router.forward", Option.fromNullable(parent), Context.empty(), [], nanos(), "producer")
    span?.attribute("rpc.service", service)
    span?.attribute("bkpr.frontend", frontend.id)
    const traceparent = Tracing.toTraceparent(span ?? parent)
    if (traceparent !== undefined) properties.push([Property.traceparent, traceparent])

    const replyTo = RouterAddresses.replyTo(message, frontend.id, isStream)
    if (id !== undefined) inFlight.add(replyTo, callerId, id, ttlMillis)
    // The time for which it was held counts in the metrics, and against its expiry.
    const heldMillis = backend.timers.now() - arrivedAt
    const startedAt = this.metrics.onStart() - heldMillis
    const expiry = ttlMillis === undefined ? undefined : message.expiry
    backend.send({
      address,
      payload: message.payload,
      isReliable: true,
      replyTo,
      correlationData: message.correlationData,
      expiry: expiry === undefined ? undefined : Math.max(expiry - Math.floor(heldMillis / 1000), 1),
      userProperties: properties
    }, (result) => {
      const error = failureOf(result)
      this.metrics.onEnd(startedAt)
      span?.end(nanos(), error === undefined ? Exit.void : Exit.fail(error))
      if (error === undefined) return this.ack(incoming)
      if (id !== undefined) inFlight.end(callerId, id)
      this.metrics.onError(error._tag)
      this.answerWithError(incoming, error)
    })
  }

  /** For a request that was never sent to the backend. */
  private reject(incoming: IncomingRequest, error: StandardError): void {
    this.metrics.onRejected(error._tag)
    this.answerWithError(incoming, error)
  }

  private answerWithError(incoming: IncomingRequest, error: StandardError): void {
    const { callerId, frontend, message } = incoming
    const payload = RequestValidator.errorResponse(message, error)
    const correlationData = RequestValidator.correlationOf(message)
    if (payload !== undefined) frontend.deliver({ address: Address.inbox(callerId), payload, correlationData })
    this.refusals.allows(error._tag)
    this.ack(incoming)
  }

  private ack({ frontend, message }: IncomingRequest): void {
    frontend.unacked--
    message.ack()
  }
}

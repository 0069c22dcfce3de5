/** The request as a handler sees it, and the context that its fiber carries. */
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type { Delivery } from "../../Bus/Driver.js"
import type { CallContext, Deadline, VouchedBy } from "../../Rpc/internal/CallContext.js"
import { isReserved } from "../../Rpc/internal/CustomProperties.js"
import type { Info } from "../../Rpc/internal/Middleware.js"
import { Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"

/**
 * The MQTT message that carried a request, as `request.message`. Use it to read the properties that a caller set with
 * `Client.withProperties`.
 */
export interface RequestMessage {
  /** The topic that it was published to, such as `req/backend/shop/cart`. */
  readonly topic: string
  /** The QoS at which it arrived: 0 or 1. */
  readonly qos: number
  /** The topic to which the worker sends the response, if the sender wants one. */
  readonly responseTopic: string | undefined
  /** The sender's MQTT correlation data, if it set any. */
  readonly correlationData: Uint8Array | undefined
  /** The format of the payload, if the sender named one. */
  readonly contentType: string | undefined
  /** The seconds that were left of the message's life when the broker delivered it. */
  readonly expiry: number | undefined
  /** The caller's own properties, without those of the protocol. A name that came twice has its first value. */
  readonly userProperties: Readonly<Record<string, string | undefined>>
}

/**
 * The call or notification that is being served. Handlers, middleware and authorization checks all get it, and other
 * code can ask `Worker.request`. Use it to learn who is calling, and which method.
 */
export interface Request extends Info {
  /** The params as JSON, before any schema has checked them. A handler's first argument has them decoded. */
  readonly params: unknown
  /** The caller's authentication data, if any. Check it yourself unless `vouchedBy` is set. */
  readonly auth: Option.Option<Redacted.Redacted>
  /**
   * Who has checked `auth`: a router, which takes it from a session that a handler bound, or a gateway that verifies
   * tokens. Where this is undefined, `auth` is only what the caller claims.
   */
  readonly vouchedBy?: VouchedBy | undefined
  /** The client id of the remote client, if the request began on a frontend bus. It is that session's secret. */
  readonly callerId: Option.Option<Redacted.Redacted>
  /** The MQTT message that carried it. Undefined if it did not come over a bus, as with `Gateway.local`. */
  readonly message?: RequestMessage | undefined
}

/** What a handler's fiber carries. `Client.withAuth` changes the fields of `CallContext`, and leaves the rest. */
export interface RequestContext extends CallContext {
  readonly request: Request
  /** Where a router delivers to the remote client, if this very request came through one. */
  readonly callerAddress: string | undefined
}

export const isRequestContext = (context: CallContext): context is RequestContext => "request" in context

/** Who sent a message. */
export interface Sender {
  readonly auth: string | undefined
  readonly callerId: string | undefined
  readonly callerAddress: string | undefined
  readonly vouchedBy?: VouchedBy | undefined
  readonly message?: RequestMessage | undefined
}

const describe = (message: Delivery): RequestMessage => {
  const { address, contentType, correlationData, expiry, isReliable, replyTo } = message
  const userProperties: Record<string, string> = Object.create(null)
  for (const [name, value] of message.userProperties ?? []) if (!isReserved(name)) userProperties[name] ??= value
  const [topic, qos] = [address.text, isReliable ? 1 : 0]
  return { topic, qos, responseTopic: replyTo?.text, correlationData, contentType, expiry, userProperties }
}

/** Only a router sets `addr`, Perl's too, and it lets no `auth` cross but that of the session. */
const vouchedByOf = (message: Delivery): VouchedBy | undefined => {
  if (propertyOf(message, Property.callerAddress) !== undefined) return "router"
  const named = propertyOf(message, Property.vouchedBy)
  return named === "router" || named === "gateway" ? named : undefined
}

export const senderOf = (message: Delivery): Sender => {
  const auth = propertyOf(message, Property.auth)
  return {
    auth,
    callerId: propertyOf(message, Property.callerId),
    callerAddress: propertyOf(message, Property.callerAddress),
    vouchedBy: auth === undefined ? undefined : vouchedByOf(message),
    message: describe(message)
  }
}

const secret = (text: string | undefined): Option.Option<Redacted.Redacted> =>
  text === undefined ? Option.none() : Option.some(Redacted.make(text))

export const requestContext = (
  info: Info,
  params: unknown,
  sender: Sender,
  deadline: Deadline | undefined
): RequestContext => ({
  auth: sender.auth,
  vouchedBy: sender.vouchedBy,
  callerId: sender.callerId,
  callerAddress: sender.callerAddress,
  deadline,
  request: {
    method: info.method,
    kind: info.kind,
    params,
    auth: secret(sender.auth),
    vouchedBy: sender.vouchedBy,
    callerId: secret(sender.callerId),
    message: sender.message
  }
})

const exactParams: WeakMap<Request, () => unknown> = new WeakMap()

/** `params` gives them with a `LongInteger` for each integer that `request.params` rounds. */
export const withExactParams = (context: RequestContext, params: (() => unknown) | undefined): RequestContext => {
  if (params !== undefined) exactParams.set(context.request, params)
  return context
}

export const exactParamsOf = (request: Request): unknown => exactParams.get(request)?.() ?? request.params

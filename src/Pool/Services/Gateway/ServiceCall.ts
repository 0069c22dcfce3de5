/** A call from the gateway to a service, and how it is sent over the bus. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type * as Tracer from "effect/Tracer"
import type { Bus } from "../../../Bus/Bus.js"
import { currentConnection } from "../../../Bus/Driver.js"
import * as Codec from "../../../Rpc/Codec/Codec.js"
import { ClientStub } from "../../../Rpc/internal/ClientStub.js"
import * as Eager from "../../../Rpc/internal/Eager.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as Method from "../../../Rpc/Method.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { BusTransport } from "../../../Rpc/Transport/Bus/BusTransport.js"
import { type Answer, failure } from "../../../Worker/Serving/ErrorResponse.js"
import type { ActiveMessage } from "./ActiveMessages.js"
import { unprintable } from "./ResponseText.js"

/** What a service learns of the client. Until the gateway has checked it, `auth` is the client's bearer token. */
export interface Caller {
  readonly auth: string | undefined
  readonly vouchedBy?: "gateway" | undefined
  readonly parent: Tracer.AnySpan | undefined
}

export interface ServiceCall extends Caller {
  /** The client's message that the call belongs to. */
  readonly message: ActiveMessage
  /** The full name, checked. */
  readonly method: string
  readonly params: unknown
  readonly isFire: boolean
  readonly idempotent: boolean
  readonly timeoutMillis: number
}

/** Over the bus, or to a local service. */
export type SendCall = (call: ServiceCall) => Effect.Effect<Answer>

const plain = Method.call({ params: Schema.Unknown, result: Codec.Verbatim })
const repeatable = { ...plain, idempotent: true }

/** The broker's address and its error go to the log, and not to the client. */
const explain = (error: unknown): Effect.Effect<Answer> => {
  if (error instanceof StandardError) return Effect.succeed(failure(error))
  if (error instanceof RpcError.ApplicationError || error instanceof RpcError.TextCodeError) {
    return Effect.succeed({ tag: error._tag, error })
  }
  const answer = failure(new RpcError.InternalError({ data: "the gateway's bus failed" }))
  return Effect.as(Effect.logWarning(`A request was not passed on. ${String(error)}`), answer)
}

const answerOf = (result: unknown): Effect.Effect<Answer> =>
  Eager.catchAll<Answer, unknown, never>(Codec.stringify(result), () => Effect.succeed(unprintable))

/** A router sees the gateway as one client, and does not pass on the `auth` that the gateway sets. */
export const warnOfSharedSession: Effect.Effect<void, never, Bus> = Effect.flatMap(
  currentConnection,
  ({ settings }) =>
    settings.forwardTo === undefined ? Effect.void : Effect.logWarning(
      "The gateway's bus has forward_to, so all its clients share one session: a login of one is a login of all"
    )
)

export const overBus: Effect.Effect<SendCall, never, Bus> = Effect.map(currentConnection, (connection) => (call) => {
  const { auth, idempotent, isFire, method, params, parent, timeoutMillis, vouchedBy } = call
  const sent = Effect.flatMap(BusTransport.of(connection, idempotent), (transport) => {
    const stub = new ClientStub(transport, method, idempotent ? repeatable : plain).onBehalfOf({ auth, vouchedBy })
    return isFire ? stub.fire(params) : stub.call(params, { timeout: timeoutMillis })
  })
  const traced = parent === undefined ? sent : Effect.withParentSpan(sent, parent)
  return Effect.matchEffect(traced, { onFailure: explain, onSuccess: answerOf })
})

/** What a caller is told, and what is logged, when a handler has not succeeded. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { quote } from "../Bus/Text.js"
import * as JsonRpc from "../Rpc/JsonRpc.js"
import * as RpcError from "../Rpc/RpcError.js"
import { StandardError, withoutValues } from "../Rpc/StandardError.js"
import type { Request } from "./Request.js"
import type { Route } from "./Routes.js"

/** The code of a declared error that has no `code` field of its own. */
const DECLARED_CODE = 1

export interface Failure {
  /** For metrics and spans. */
  readonly tag: string
  readonly error: JsonRpc.ErrorObject | StandardError
}

/** The result as JSON text, or what to answer in its place. */
export type Answer = string | Failure

export const failure = (error: StandardError): Failure => ({ tag: error._tag, error })

export const print = (id: JsonRpc.Id, answer: Answer): string =>
  typeof answer === "string" ? JsonRpc.printResult(id, answer) : JsonRpc.printError(id, answer.error)

/** Its own `code` and `message` fields, where it has them, are what a caller without the contract sees. */
const declared = (tag: string, data: unknown): Failure => {
  const { code, message } = JsonRpc.isObject(data) ? data : { code: undefined, message: undefined }
  const isOwnCode = typeof code === "number" && Number.isInteger(code) && !JsonRpc.isStandardCode(code)
  const error = { code: isOwnCode ? code : DECLARED_CODE, message: typeof message === "string" ? message : tag, data }
  return { tag, error }
}

/** Fails where the error is none that the method may answer with. */
const recognize = (route: Route, error: unknown): Effect.Effect<Failure, unknown> => {
  if (error instanceof StandardError) return Effect.succeed(failure(error))
  if (error instanceof RpcError.ApplicationError) return Effect.succeed({ tag: error._tag, error })
  if (route.errors === undefined || !JsonRpc.isObject(error)) return Effect.fail(error)
  return Effect.map(route.errors.encode(error), (data) => declared(String(error._tag), data))
}

const log = (request: Request, { error, tag }: Failure): Effect.Effect<void> => {
  const why = error instanceof StandardError ? withoutValues(error) : error.message
  const text = `Request ${quote(request.method)} failed: ${why}`
  if (tag === "InvalidParams" || tag === "NotLoggedIn") return Effect.logWarning(text)
  if (error instanceof StandardError) return Effect.logError(text)
  // An application's error is its caller's business, where there is a caller to hear of it.
  return request.kind === "call" || request.kind === "stream" ? Effect.void : Effect.logWarning(text)
}

/** Logs the cause, which the caller gets only under `debug`. */
export const crashed = (request: Request, cause: Cause.Cause<unknown>, debug: boolean): Effect.Effect<Failure> =>
  Effect.as(
    Effect.logError(`The handler of ${quote(request.method)} crashed`, cause),
    failure(new RpcError.ServerError({ data: debug ? Cause.pretty(cause, { renderErrorCause: true }) : undefined }))
  )

export const explain = (
  route: Route,
  request: Request,
  cause: Cause.Cause<unknown>,
  debug: boolean
): Effect.Effect<Failure> => {
  const failed = Cause.failureOption(cause)
  if (failed._tag === "None" || Cause.isDie(cause)) return crashed(request, cause, debug)
  return recognize(route, failed.value).pipe(
    // An error whose data JSON cannot hold is a crash too.
    Effect.tap(({ error }) => void JsonRpc.stringify(error.data)),
    Effect.matchCauseEffect({
      onFailure: (why) => crashed(request, Cause.isDie(why) ? Cause.sequential(cause, why) : cause, debug),
      onSuccess: (answer) => Effect.as(log(request, answer), answer)
    })
  )
}

/** What a caller is told, and what is logged, when a handler has not succeeded. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as FiberRef from "effect/FiberRef"
import * as AST from "effect/SchemaAST"
import { quote } from "../../Bus/internal/SafeText.js"
import * as Codec from "../../Rpc/Codec/Codec.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import { mayContain } from "../../Rpc/Codec/SchemaAst.js"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import { StandardError, withoutValues } from "../../Rpc/internal/StandardError.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { showCause } from "../Logging/ValueToText.js"
import { type Route, unfit } from "./HandlerTable.js"
import type { Request } from "./Request.js"

/** The code of a declared error that has no `code` field of its own. */
const DECLARED_CODE = 1

export interface Failure {
  /** For metrics and spans. */
  readonly tag: string
  readonly error: RpcMessage.ErrorObject | StandardError
}

/** The result as JSON text, or what to answer in its place. */
export type Answer = string | Failure

export const failure = (error: StandardError): Failure => ({ tag: error._tag, error })

/** For the metrics. Undefined for a result. */
export const errorTagOf = (exit: Exit.Exit<Answer>): string | undefined =>
  exit._tag === "Failure" ? "Interrupted" : typeof exit.value === "string" ? undefined : exit.value.tag

export const print = (id: RpcMessage.Id, answer: Answer): string =>
  typeof answer === "string" ? RpcMessage.printResult(id, answer) : RpcMessage.printError(id, answer.error)

/** Its own `code` and `message` fields, where it has them, are what a caller without the contract sees. */
const declared = (tag: string, data: unknown): Failure => {
  const { code, message } = RpcMessage.isObject(data) ? data : { code: undefined, message: undefined }
  const isOwnCode = typeof code === "number" && Number.isInteger(code) && !RpcMessage.isStandardCode(code)
  const error = { code: isOwnCode ? code : DECLARED_CODE, message: typeof message === "string" ? message : tag, data }
  return { tag, error }
}

/** Whether the method has an error with that tag. */
const isDeclared = ({ method }: Route, tag: unknown): boolean =>
  method?.error !== undefined && mayContain(method.error, (ast) =>
    AST.isTypeLiteral(ast)
    && ast.propertySignatures.some(({ name, type }) => name === "_tag" && AST.isLiteral(type) && type.literal === tag))

/** Fails where the error is none that the method may answer with, and dies where it cannot be sent. */
const recognize = (route: Route, error: unknown): Effect.Effect<Failure, unknown> => {
  if (error instanceof StandardError) return Effect.succeed(failure(error))
  if (error instanceof RpcError.ApplicationError || error instanceof RpcError.TextCodeError) {
    return Effect.succeed({ tag: error._tag, error })
  }
  if (route.errors === undefined || !RpcMessage.isObject(error)) return Effect.fail(error)
  return Effect.matchEffect(route.errors.encode(error), {
    onFailure: (errors) => isDeclared(route, error._tag) ? unfitError(String(error._tag))(errors) : Effect.fail(error),
    onSuccess: (data) => Effect.succeed(declared(String(error._tag), data))
  })
}

const unfitError = (tag: string): ReturnType<typeof unfit> => unfit(`The error ${quote(tag)}`)

const isAwaited = ({ kind }: Request): boolean => kind === "call" || kind === "stream"

/** For a log or a span. */
export const messageOf = ({ error }: Failure): string =>
  error instanceof StandardError ? withoutValues(error) : error.message

const log = (request: Request, answer: Failure): Effect.Effect<void> => {
  const { error, tag } = answer
  const text = `Request ${quote(request.method)} failed: ${messageOf(answer)}`
  if (tag === "InvalidParams" || tag === "NotLoggedIn") return Effect.logWarning(text)
  if (error instanceof StandardError) return Effect.logError(text)
  // An application's error is its caller's business, where there is a caller to receive it.
  return isAwaited(request) ? Effect.void : Effect.logWarning(text)
}

/** Logs the cause, which the caller gets only under `debug`. */
export const crashed = (request: Request, cause: Cause.Cause<unknown>, debug: boolean): Effect.Effect<Failure> =>
  Effect.as(
    Effect.logError(`The handler of ${quote(request.method)} crashed`, cause),
    failure(new RpcError.ServerError({ data: debug ? showCause(cause) : undefined }))
  )

/** A nested call that has inherited the deadline may meet it a moment before the request does. */
const TIMER_SLACK_MILLIS = 2

/** For a nested call's timeout that the handler has made a defect, as with `Effect.orDie`. */
const timedOut = (request: Request, nested: RpcError.RequestTimeout): Effect.Effect<Failure> =>
  Effect.flatMap(FiberRef.get(CallContext.current), ({ deadline }) => {
    const isLate = deadline !== undefined && deadline.remaining() <= TIMER_SLACK_MILLIS
    const answer = failure(new RpcError.RequestTimeout({ data: "a call that its handler made timed out" }))
    // The caller knows of its own timeout.
    if (isLate && isAwaited(request)) return Effect.succeed(answer)
    return Effect.as(Effect.logWarning(`Request ${quote(request.method)} failed: ${nested.message}`), answer)
  })

const isTimeout = (defect: unknown): defect is RpcError.RequestTimeout => defect instanceof RpcError.RequestTimeout

export const explain = (
  route: Route,
  request: Request,
  cause: Cause.Cause<unknown>,
  debug: boolean
): Effect.Effect<Failure> => {
  const defects = [...Cause.defects(cause)]
  if (defects.length > 0 && defects.every(isTimeout) && !Cause.isFailure(cause)) return timedOut(request, defects[0]!)
  const failed = Cause.failureOption(cause)
  if (failed._tag === "None" || Cause.isDie(cause)) return crashed(request, cause, debug)
  return Effect.suspend(() => recognize(route, failed.value)).pipe(
    Effect.tap(({ error, tag }) =>
      Effect.catchAll(Codec.stringify(error.data, { depth: 2, takesErrors: true }), unfitError(tag))
    ),
    Effect.matchCauseEffect({
      // An error that cannot be sent is left out of the log, since its message may show its fields.
      onFailure: (why) => crashed(request, Cause.isDie(why) ? why : cause, debug),
      onSuccess: (answer) => Effect.as(log(request, answer), answer)
    })
  )
}

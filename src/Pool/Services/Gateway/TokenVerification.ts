/** Turns a client's bearer token into the authentication data that services get. Any failure refuses the request. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { textProblem } from "../../../Bus/internal/SafeText.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { type Failure, failure } from "../../../Worker/Serving/ErrorResponse.js"
import { HandlerFibers } from "../../../Worker/Serving/HandlerFibers.js"
import type { ActiveMessage } from "./ActiveMessages.js"
import type { Settings, VerifyToken } from "./GatewaySettings.js"
import * as LocalWork from "./LocalWork.js"
import type { Caller, SendCall } from "./ServiceCall.js"

/** For a token, and for its authentication data. A session's data has the same limit. */
const MAX_LENGTH = 8192
const VERIFY_MILLIS = 10_000
const CANNOT_VERIFY = "The gateway refuses requests whose tokens it cannot verify."

/** Why none of a message is run. */
export class Rejection {
  constructor(readonly status: 401 | 503, readonly failure: Failure) {}
}

export type Identify = (claimed: Caller, message: ActiveMessage) => Effect.Effect<Caller, Rejection>

/** A token's data. A string as the error says why the verifier cannot tell. It is logged, so it holds no secret. */
type Verified = Effect.Effect<string, Rejection | string>

type Verify = (token: string, parent: Caller["parent"], message: ActiveMessage) => Verified

const notLoggedIn = new Rejection(401, failure(new RpcError.NotLoggedIn()))
const notAuthorized = new Rejection(401, failure(new RpcError.NotAuthorized()))
const unavailable = new Rejection(
  503,
  failure(new RpcError.MethodNotAvailable({ data: "the gateway cannot verify tokens now" }))
)

/** The verifier's own message is not passed on, since it may tell an attacker why a guess was wrong. */
const rejectionOf = (error: unknown): Rejection | undefined => {
  if (error instanceof RpcError.NotLoggedIn) return notLoggedIn
  return error instanceof RpcError.NotAuthorized ? notAuthorized : undefined
}

const timedOut = (millis: number): Verified => Effect.fail(`No answer came in ${millis} ms`)

const byMethod = (method: string, send: SendCall, timeoutMillis: number): Verify => (token, parent, message) => {
  const call = { auth: undefined, parent, message, method, params: { token }, isFire: false, idempotent: false }
  // The call's own timeout leaves out the wait for the bus's first subscription.
  const answered = Effect.map(Effect.timeoutOption(send({ ...call, timeoutMillis }), timeoutMillis), Option.getOrNull)
  return Effect.flatMap(answered, (answer): Verified => {
    if (answer === null) return timedOut(timeoutMillis)
    if (answer === "null") return Effect.fail(notLoggedIn)
    if (typeof answer === "string") {
      // Perl's false is 0, so a number could be a refusal as well as an id.
      return answer.startsWith(`"`)
        ? Effect.succeed(JSON.parse(answer) as string)
        : Effect.fail(`${method} answered with neither a string nor null`)
    }
    const { error } = answer
    if (error instanceof RpcError.RequestTimeout) return timedOut(timeoutMillis)
    if (!(error instanceof StandardError)) return Effect.fail(notLoggedIn)
    return Effect.fail(rejectionOf(error) ?? `${method} failed: ${error.title}`)
  })
}

const byFunction = (
  verifyToken: VerifyToken<Scope.Scope>,
  timeoutMillis: number
): Effect.Effect<Verify, never, Scope.Scope> =>
  Effect.zipWith(HandlerFibers.make, LocalWork.make, (fibers, run): Verify => (token, parent, message) => {
    const verified = Effect.scoped(Effect.suspend(() => verifyToken(Redacted.make(token))))
    const traced = parent === undefined ? verified : Effect.withParentSpan(verified, parent)
    const ended = run(() => fibers.fork(Effect.interruptible(traced)), { message, timeoutMillis, interruptible: true })
    return Effect.flatMap(ended, (exit): Verified => {
      if (exit === undefined) return timedOut(timeoutMillis)
      if (exit._tag === "Success") {
        return Redacted.isRedacted(exit.value) && typeof Redacted.value(exit.value) === "string"
          ? Effect.succeed(Redacted.value(exit.value))
          : Effect.fail("verifyToken succeeded with something other than a Redacted string")
      }
      const rejection = rejectionOf(Option.getOrUndefined(Cause.failureOption(exit.cause)))
      if (rejection !== undefined && !Cause.isDie(exit.cause)) return Effect.fail(rejection)
      // A library's error may quote what it was given, as it is or as JSON.
      const text = [token, JSON.stringify(token).slice(1, -1)]
        .reduce((text, secret) => text.replaceAll(secret, "<redacted>"), Cause.pretty(exit.cause))
      return Effect.fail(`verifyToken crashed: ${text}`)
    })
  })

const checkSendable = (auth: string): Verified =>
  auth !== "" && auth.length <= MAX_LENGTH && textProblem(auth) === undefined
    ? Effect.succeed(auth)
    : Effect.fail(`The authentication data must be 1 to ${MAX_LENGTH} characters, with no control character`)

/** `send` reaches the verifying method, whether or not that is exposed. */
export const make = (settings: Settings, send: SendCall): Effect.Effect<Identify, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { forwardToken, verifyToken } = settings
    if (!forwardToken) return ({ parent }) => Effect.succeed({ auth: undefined, parent })
    if (verifyToken === undefined) return Effect.succeed
    const millis = Math.min(settings.timeoutMillis, VERIFY_MILLIS)
    const verify = typeof verifyToken === "string"
      ? byMethod(verifyToken, send, millis)
      : yield* byFunction(verifyToken, millis)
    const throttle = new LogThrottle(10_000)

    return Effect.fnUntraced(function* ({ auth: token, parent }, message) {
      if (token === undefined) return { auth: undefined, parent }
      if (token.length > MAX_LENGTH) return yield* Effect.fail(notLoggedIn)
      const verified = yield* Effect.either(Effect.flatMap(verify(token, parent, message), checkSendable))
      if (verified._tag === "Right") return { auth: verified.right, vouchedBy: "gateway" as const, parent }
      if (verified.left instanceof Rejection) return yield* Effect.fail(verified.left)
      if (throttle.allows()) yield* Effect.logError(`${CANNOT_VERIFY} ${verified.left}`)
      return yield* Effect.fail(unavailable)
    })
  })

/** From a client's bearer token to the authentication data that services get. Whatever goes wrong, it lets none in. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { textProblem } from "../../../Bus/internal/SafeText.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { type Answer, type Failure, failure } from "../../../Worker/Serving/ErrorResponse.js"
import type { ActiveMessage } from "./ActiveMessages.js"
import type { Settings, VerifyToken } from "./GatewaySettings.js"
import * as RequestFibers from "./RequestFibers.js"
import type { Caller, ClientHeaders } from "./ServiceCall.js"

/** For a token, and for what it stands for. A session's data has the same limit. */
const MAX_LENGTH = 8192
const VERIFY_MILLIS = 10_000
const LOG_EVERY_MILLIS = 10_000

/** Why none of a message is run. */
export class Rejection {
  constructor(readonly status: 401 | 503, readonly failure: Failure) {}
}

export type Identify = (origin: ClientHeaders, admission: ActiveMessage) => Effect.Effect<Caller | Rejection>

/** Calls a method, whether or not it is exposed. */
export type Call = (method: string, params: unknown, sender: Caller, admission: ActiveMessage) => Effect.Effect<Answer>

/** Gives the data for a token, or a refusal. It fails with the reason why it cannot tell, which holds no secret. */
type Verify = (token: string, origin: ClientHeaders, admission: ActiveMessage) => Effect.Effect<string | Rejection, string>

const notLoggedIn = new Rejection(401, failure(new RpcError.NotLoggedIn()))
const notAuthorized = new Rejection(401, failure(new RpcError.NotAuthorized()))
const unavailable = new Rejection(
  503,
  failure(new RpcError.MethodNotAvailable({ data: "the gateway cannot verify tokens now" }))
)

/** The verifier's own words stay behind: they may tell a stranger why a guess was wrong. */
const rejectionOf = (error: unknown): Rejection | undefined =>
  error instanceof RpcError.NotLoggedIn
    ? notLoggedIn
    : error instanceof RpcError.NotAuthorized
    ? notAuthorized
    : undefined

const byMethod = (method: string, call: Call): Verify => (token, { parent }, admission) =>
  Effect.flatMap(call(method, { token }, { auth: undefined, parent }, admission), (answer) => {
    if (typeof answer === "string") {
      if (answer === "null") return Effect.succeed(notLoggedIn)
      // Perl's false is 0, so a number could be a refusal as well as an id.
      return answer.startsWith(`"`)
        ? Effect.succeed<string | Rejection>(JSON.parse(answer) as string)
        : Effect.fail(`${method} answered with neither a string nor null`)
    }
    const { error } = answer
    if (!(error instanceof StandardError)) return Effect.succeed(notLoggedIn)
    const rejection = rejectionOf(error)
    return rejection === undefined ? Effect.fail(`${method} failed: ${error.title}`) : Effect.succeed(rejection)
  })

const byFunction = (verifyToken: VerifyToken<Scope.Scope>, run: RequestFibers.Run): Verify =>
  (token, { parent }, admission) => {
    const verified = Effect.scoped(Effect.suspend(() => verifyToken(Redacted.make(token))))
    const traced = parent === undefined ? verified : Effect.withParentSpan(verified, parent)
    return Effect.flatMap(run(traced, admission, false), Exit.match({
      onSuccess: (auth): ReturnType<Verify> =>
        Redacted.isRedacted(auth) && typeof Redacted.value(auth) === "string"
          ? Effect.succeed(Redacted.value(auth))
          : Effect.fail("verifyToken succeeded with something other than a Redacted string"),
      onFailure: (cause): ReturnType<Verify> => {
        const rejection = rejectionOf(Option.getOrUndefined(Cause.failureOption(cause)))
        if (rejection !== undefined && !Cause.isDie(cause)) return Effect.succeed(rejection)
        // A library's error may quote what it was given, as it is or as JSON.
        const text = [token, JSON.stringify(token).slice(1, -1)]
          .reduce((text, secret) => text.replaceAll(secret, "<redacted>"), Cause.pretty(cause))
        return Effect.fail(`verifyToken crashed: ${text}`)
      }
    }))
  }

const isSendable = (auth: string | Rejection): boolean =>
  typeof auth !== "string" || (auth !== "" && auth.length <= MAX_LENGTH && textProblem(auth) === undefined)

export const make = (settings: Settings, call: Call): Effect.Effect<Identify, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { forwardToken, verifyToken } = settings
    if (verifyToken === undefined) {
      return ({ parent, token }) => Effect.succeed({ auth: forwardToken ? token : undefined, parent })
    }
    const verify = typeof verifyToken === "string"
      ? byMethod(verifyToken, call)
      : byFunction(verifyToken, yield* RequestFibers.make)
    const millis = Math.min(settings.timeoutMillis, VERIFY_MILLIS)
    const throttle = new LogThrottle(LOG_EVERY_MILLIS)
    const report = (why: string): Effect.Effect<void> =>
      throttle.allows()
        ? Effect.logError(`The gateway refuses requests whose tokens it cannot verify. ${why}`)
        : Effect.void

    return (origin, admission) => {
      const { parent, token } = origin
      if (token === undefined) return Effect.succeed({ auth: undefined, parent })
      if (token.length > MAX_LENGTH) return Effect.succeed(notLoggedIn)
      return verify(token, origin, admission).pipe(
        Effect.timeoutFail({ duration: millis, onTimeout: () => `No answer came in ${millis} ms` }),
        Effect.filterOrFail(
          isSendable,
          () => `The authentication data must be 1 to ${MAX_LENGTH} characters, with no control character`
        ),
        Effect.matchEffect({
          onFailure: (why) => Effect.as(report(why), unavailable),
          onSuccess: (auth) =>
            Effect.succeed<Caller | Rejection>(typeof auth === "string" ? { auth, vouchedBy: "gateway", parent } : auth)
        })
      )
    }
  })

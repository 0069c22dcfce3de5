/** Answers a client's JSON-RPC message, whether it came over HTTP or over a socket. */
import type { ConfigError } from "effect/ConfigError"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Bus } from "../../../Bus/Bus.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as OpenRpc from "../../../Rpc/Description/OpenRpc.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { type Answer, type Failure, failure } from "../../../Worker/Serving/ErrorResponse.js"
import { invalid } from "../internal/SettingCheck.js"
import { type ActiveMessage, ActiveMessages } from "./ActiveMessages.js"
import { LARGE_BYTES, MAX_BYTES, type Member, type Message, type Request } from "./ClientMessage.js"
import { forwarded, refused } from "./GatewayMetrics.js"
import type { Settings } from "./GatewaySettings.js"
import * as LocalService from "./LocalService.js"
import * as ResponseText from "./ResponseText.js"
import * as SchemaCache from "./SchemaCache.js"
import { type Caller, overBus, type SendCall, warnOfSharedSession } from "./ServiceCall.js"
import * as TokenVerification from "./TokenVerification.js"

/** A method's name goes into a topic, so this keeps clients from reaching the broker's limit for those. */
const MAX_NAME = 512

export interface Reply {
  /** Absent where only notifications came. */
  readonly text: string | undefined
  /** For HTTP, where none of the message was run. */
  readonly status?: 401 | 413 | 503
}

export interface JsonRpcHandler {
  readonly settings: Settings
  readonly activeMessages: ActiveMessages
  /** Interrupting it cancels its calls, and leaves its notifications running. */
  readonly serve: (message: Message, claimed: Caller) => Effect.Effect<Reply>
}

const notFound: Failure = failure(new RpcError.MethodNotFound())

const oversized: Failure = failure(
  new RpcError.MessageTooLarge({ data: `parsed, the request would take over ${MAX_BYTES} bytes of memory` })
)

/** A request without an id may be one of the standard's examples, so its error has the standard's exact text. */
const failureOf = ({ error, id, isOverLimit }: RpcMessage.Malformed): Failure =>
  id === RpcMessage.NULL_ID && !isOverLimit
    ? { tag: error._tag, error: { code: error.code, message: error.title } }
    : failure(error)

/** Logs only the kind of error, since its text may quote the params or the token. The service has logged the rest. */
const logFailure = (method: string, { error }: Failure): Effect.Effect<void> => {
  const kind = error instanceof StandardError ? error.title : `an error with the code ${quote(String(error.code))}`
  return Effect.logWarning(`The notification ${quote(method)} failed: ${kind}`)
}

/** A handler passes its caller's auth on, so one of these would reach a built-in service through it. */
const builtInTokens: Effect.Effect<ReadonlyArray<string>, never, Bus> = Effect.forEach(
  ["BKPR_SYSTEM", "BKPR_ADMIN", "BKPR_ROUTER"] as const,
  (name) => Effect.map(BuiltInAuth.token(name), Redacted.value)
)

/** It uses the bus if there is one. When the scope ends, running requests get the grace period. */
export const make = (settings: Settings): Effect.Effect<JsonRpcHandler, ConfigError, Scope.Scope> =>
  Effect.gen(function* () {
    const { defaultService = "", verifyToken } = settings
    const bus = Option.getOrUndefined(yield* Effect.serviceOption(Bus))
    const onBus = <A>(effect: Effect.Effect<A, never, Bus>): Effect.Effect<A | undefined> =>
      bus === undefined ? Effect.succeed(undefined) : Effect.provideService(effect, Bus, bus)
    const sendOverBus = yield* onBus(Effect.zipRight(warnOfSharedSession, overBus))
    const forbiddenAuth = new Set<string | undefined>(yield* onBus(builtInTokens))
    const contracts = new Map(settings.expose.flatMap((each) => typeof each === "string" ? [] : [[each.name, each]]))
    const senderFor = (method: string): SendCall | undefined =>
      LocalService.senderOf(contracts.get(MethodName.serviceOf(method))) ?? sendOverBus
    if (typeof verifyToken === "string" && senderFor(verifyToken) === undefined) {
      return yield* invalid("verify_token", `${quote(verifyToken)} is of no local service, and there is no bus`)
    }
    const identify = yield* TokenVerification.make(settings, (call) => senderFor(call.method)!(call))
    const schemas = yield* SchemaCache.make(settings, contracts, onBus)
    const discover = Effect.map(schemas.all, (all) => RpcMessage.stringify(OpenRpc.make(all, settings)))
    const activeMessages = yield* ActiveMessages.make

    const run = (request: Request, caller: Caller, message: ActiveMessage): Effect.Effect<Answer> => {
      if (request.method === "rpc.discover") return discover
      const method = request.method.includes(".") ? request.method : `${defaultService}.${request.method}`
      const service = MethodName.serviceOf(method)
      // The verifier's answer is for services, and not for the token's holder.
      const isCallable = method.length <= MAX_NAME && MethodName.isName(method) && !MethodName.isReserved(method)
        && method !== verifyToken
      const send = isCallable && settings.isExposed(service) ? senderFor(method) : undefined
      if (send === undefined) return Effect.succeed(refused(notFound))
      if (forbiddenAuth.has(caller.auth)) return Effect.succeed(refused(failure(new RpcError.NotAuthorized())))
      return Effect.flatMap(schemas.find(method, request.needsSchema), (described) => {
        const timeout = described && contracts.get(service)?.methods[described.name]?.timeout
        // Not spread: V8 would make a new shape for each call, and keep it until a full collection.
        const answered = send({
          auth: caller.auth,
          vouchedBy: caller.vouchedBy,
          parent: caller.parent,
          message,
          method,
          params: request.params(described?.params),
          isFire: request.id === undefined,
          idempotent: described?.idempotent ?? false,
          timeoutMillis: Duration.toMillis(timeout ?? settings.timeoutMillis)
        })
        return send === sendOverBus ? forwarded(answered) : answered
      })
    }

    const runAll = (parsed: Member | Array<Member>, caller: Caller, message: ActiveMessage): Effect.Effect<Reply> => {
      const isBatch = Array.isArray(parsed)
      const print = ResponseText.printer(message, isBatch)
      const respond = (member: Member): Effect.Effect<string | undefined> => {
        const { id } = member
        const isMalformed = member instanceof RpcMessage.Malformed
        const answered = isMalformed ? Effect.succeed(refused(failureOf(member))) : run(member, caller, message)
        if (id !== undefined) return Effect.map(answered, (answer) => (message.finishOne(), print(id, answer)))
        const log = (answer: Answer): Effect.Effect<void> =>
          typeof answer === "string" || isMalformed ? Effect.void : logFailure(member.method, answer)
        const logged = Effect.flatMap(answered, (answer) => (message.finishOne(), log(answer)))
        return Effect.as(activeMessages.detach(logged, message), undefined)
      }
      if (!isBatch) return Effect.map(respond(parsed), (text) => ({ text }))
      const printed = Effect.forEach(parsed, respond, { concurrency: "unbounded" })
      return Effect.map(printed, (texts) => ({ text: ResponseText.join(texts, true) }))
    }

    const serve: JsonRpcHandler["serve"] = ({ bytes, parse }, claimed) =>
      Effect.suspend(() => {
        if (bytes > MAX_BYTES) return Effect.succeed<Reply>({ text: ResponseText.refusal(oversized), status: 413 })
        // A refusal names its requests' ids only where there is the memory to parse them.
        if (bytes > LARGE_BYTES && !activeMessages.hasRoom(1, bytes)) {
          return Effect.succeed<Reply>({ text: ResponseText.refusal(ResponseText.busy), status: 503 })
        }
        const parsed = parse()
        const members = Array.isArray(parsed) ? parsed : [parsed]
        const refuseAll = (why: Failure, status: 401 | 503): Effect.Effect<Reply> => {
          const texts = members.map(({ id }) => (refused(why), id && ResponseText.print(id, why)))
          return Effect.succeed({ text: ResponseText.join(texts, Array.isArray(parsed)), status })
        }
        if (!activeMessages.hasRoom(members.length, bytes)) return refuseAll(ResponseText.busy, 503)
        return activeMessages.hold(members.length, bytes, (message) =>
          Effect.matchEffect(identify(claimed, message), {
            onFailure: ({ failure, status }) => refuseAll(failure, status),
            onSuccess: (caller) => runAll(parsed, caller, message)
          }))
      })

    return { settings, activeMessages, serve }
  })

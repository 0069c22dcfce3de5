/** From a JSON-RPC message to its answer, whatever has carried it. */
import type { ConfigError } from "effect/ConfigError"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Bus } from "../../../Bus/BusService.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as OpenRpc from "../../../Rpc/Description/OpenRpc.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import { StandardError } from "../../../Rpc/internal/StandardError.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { type Answer, type Failure, failure } from "../../../Worker/Serving/ErrorResponse.js"
import * as ActiveMessages from "./ActiveMessages.js"
import * as ClientMessage from "./ClientMessage.js"
import * as GatewayMetrics from "./GatewayMetrics.js"
import { invalid, type Settings } from "./GatewaySettings.js"
import { BACKEND, isLocal } from "./LocalService.js"
import * as ResponseText from "./ResponseText.js"
import * as SchemaCache from "./SchemaCache.js"
import * as ServiceCall from "./ServiceCall.js"
import * as TokenVerification from "./TokenVerification.js"

/** A topic holds the name, so a limit keeps outsiders from the broker's own. */
const MAX_NAME = 512

export interface Reply {
  /** Absent where only notifications came. */
  readonly text: string | undefined
  /** For HTTP, where none of the message was run. */
  readonly status?: 401 | 413 | 503
}

export interface JsonRpcHandler {
  readonly settings: Settings
  readonly activeMessages: ActiveMessages.ActiveMessages
  /** Interrupting it cancels its calls, and leaves its notifications running. */
  serve(message: ClientMessage.Message, origin: ServiceCall.ClientHeaders): Effect.Effect<Reply>
}

const notFound: Failure = failure(new RpcError.MethodNotFound())

export const busy: Failure = failure(
  new RpcError.Overloaded({ data: "too many requests are under way at the gateway" })
)

const oversized: Failure = failure(
  new RpcError.MessageTooLarge({ data: `parsed, the request would take over ${ClientMessage.MAX_BYTES} bytes of memory` })
)

/** Without an id it may be one of the standard's examples, which are answered to the letter. */
const refusal = ({ error, id, isOverLimit }: RpcMessage.Malformed): Failure =>
  id === RpcMessage.NULL_ID && !isOverLimit
    ? { tag: error._tag, error: { code: error.code, message: error.title } }
    : failure(error)

const refuseAll = (members: ReadonlyArray<ClientMessage.Member>, isBatch: boolean, why: Failure): string | undefined =>
  ResponseText.join(members.map(({ id }) => (GatewayMetrics.refused(why), id && ResponseText.print(id, why))), isBatch)

const refuseUnparsed = (why: Failure, status: 413 | 503): Effect.Effect<Reply> =>
  Effect.succeed({ text: ResponseText.print(RpcMessage.NULL_ID, GatewayMetrics.refused(why)), status })

/** The kind alone, since an error's text may quote the params or the token. The service has logged the rest. */
const logFailure = (method: string, { error }: Failure): Effect.Effect<void> =>
  Effect.logWarning(
    `The notification ${quote(method)} failed: ${
      error instanceof StandardError ? error.title : `an error with the code ${quote(String(error.code))}`
    }`
  )

/** A handler passes its caller's auth on, so one of these would reach a built-in service through it. */
const builtInTokens: Effect.Effect<ReadonlyArray<string>, never, Bus> = Effect.forEach(
  ["BKPR_SYSTEM", "BKPR_ADMIN", "BKPR_ROUTER"] as const,
  (name) => Effect.map(BuiltInAuth.token(name), Redacted.value)
)

/** It uses the bus if there is one. When the scope ends, what is under way gets the grace period. */
export const make = (settings: Settings): Effect.Effect<JsonRpcHandler, ConfigError, Scope.Scope> =>
  Effect.gen(function* () {
    const { timeoutMillis, verifyToken } = settings
    const bus = Option.getOrUndefined(yield* Effect.serviceOption(Bus))
    const onBus = <A>(effect: Effect.Effect<A, never, Bus>): Effect.Effect<A | undefined> =>
      bus === undefined ? Effect.succeed(undefined) : Effect.provideService(effect, Bus, bus)
    const overBus = yield* onBus(ServiceCall.overBus)
    yield* onBus(ServiceCall.warnOfSharedSession)
    const tokens = new Set(yield* onBus(builtInTokens))
    const contracts = new Map(settings.expose.flatMap((each) => typeof each === "string" ? [] : [[each.name, each]]))
    const backendOf = (method: string): ServiceCall.SendCall | undefined => {
      const contract = contracts.get(MethodName.serviceOf(method))
      return contract !== undefined && isLocal(contract) ? contract[BACKEND] : overBus
    }
    if (typeof verifyToken === "string" && backendOf(verifyToken) === undefined) {
      return yield* invalid("verify_token", `${quote(verifyToken)} is of no local service, and there is no bus`)
    }
    const identify = yield* TokenVerification.make(settings, (method, params, sender, admission) =>
      backendOf(method)!({ ...sender, admission, method, params, isFire: false, idempotent: false, timeoutMillis }))
    const catalogue = yield* SchemaCache.make(settings, contracts, onBus)
    const activeMessages = yield* ActiveMessages.make

    const run = (
      request: ClientMessage.Request,
      sender: ServiceCall.Caller,
      admission: ActiveMessages.ActiveMessage
    ): Effect.Effect<Answer> => {
      const { id, method: asked } = request
      if (asked === "rpc.discover")
        return Effect.map(catalogue.all, (all) => RpcMessage.stringify(OpenRpc.make(all, settings)))
      const method = asked.includes(".") ? asked : `${settings.defaultService ?? ""}.${asked}`
      const service = MethodName.serviceOf(method)
      // The verifier's answer is for services, and not for the token's holder.
      const isOurs = method.length <= MAX_NAME && MethodName.isName(method) && !MethodName.isReserved(method)
        && method !== verifyToken
      const backend = isOurs && settings.isExposed(service) ? backendOf(method) : undefined
      if (backend === undefined) return Effect.succeed(GatewayMetrics.refused(notFound))
      if (sender.auth !== undefined && tokens.has(sender.auth))
        return Effect.succeed(GatewayMetrics.refused(failure(new RpcError.NotAuthorized())))
      return Effect.flatMap(catalogue.find(method, request.needsSchema), (described) => {
        const timeout = described && contracts.get(service)?.methods[described.name]?.timeout
        const answered = backend({
          ...sender,
          admission,
          method,
          params: request.params(described?.params),
          isFire: id === undefined,
          idempotent: described?.idempotent ?? false,
          timeoutMillis: timeout === undefined ? timeoutMillis : Duration.toMillis(timeout)
        })
        return backend === overBus ? GatewayMetrics.forwarded(answered) : answered
      })
    }

    const runAll = (
      members: ReadonlyArray<ClientMessage.Member>,
      isBatch: boolean,
      sender: ServiceCall.Caller,
      admission: ActiveMessages.ActiveMessage
    ): Effect.Effect<Reply> => {
      const print = ResponseText.printer(admission, isBatch)
      const respond = (member: ClientMessage.Member): Effect.Effect<string | undefined> => {
        const { id } = member
        const isMalformed = member instanceof RpcMessage.Malformed
        const answered = Effect.map(
          isMalformed ? Effect.succeed(GatewayMetrics.refused(refusal(member))) : run(member, sender, admission),
          (answer) => (admission.finishOne(), answer)
        )
        if (id !== undefined) return Effect.map(answered, (answer) => print(id, answer))
        const logged = Effect.flatMap(
          answered,
          (answer) => typeof answer === "string" || isMalformed ? Effect.void : logFailure(member.method, answer)
        )
        return Effect.as(activeMessages.detach(logged, admission), undefined)
      }
      return isBatch
        ? Effect.map(
          Effect.forEach(members, respond, { concurrency: "unbounded" }),
          (texts) => ({ text: ResponseText.join(texts, true) })
        )
        : Effect.map(respond(members[0]!), (text) => ({ text }))
    }

    return {
      settings,
      activeMessages,
      serve: (message, origin) =>
        Effect.suspend((): Effect.Effect<Reply> => {
          if (ClientMessage.isOversized(message)) return refuseUnparsed(oversized, 413)
          // A refusal names its requests' ids only where there is the memory to parse them.
          if (ClientMessage.isLarge(message) && !activeMessages.hasRoom(1, message.bytes)) return refuseUnparsed(busy, 503)
          const parsed = message.parse()
          const isBatch = Array.isArray(parsed)
          const members = isBatch ? parsed : [parsed]
          if (!activeMessages.hasRoom(members.length, message.bytes))
            return Effect.succeed({ text: refuseAll(members, isBatch, busy), status: 503 })
          return activeMessages.hold(members.length, message.bytes, (admission) =>
            Effect.flatMap(identify(origin, admission), (sender) =>
              sender instanceof TokenVerification.Rejection
                ? Effect.succeed({ text: refuseAll(members, isBatch, sender.failure), status: sender.status })
                : runAll(members, isBatch, sender, admission)))
        })
    }
  })

/** From a JSON-RPC message to its answer, whatever has carried it. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Bus } from "../../../Bus/BusService.js"
import { MAX_PACKET_SIZE } from "../../../Bus/Mqtt/Link.js"
import { quote } from "../../../Bus/Text.js"
import * as JsonRpc from "../../../Rpc/JsonRpc.js"
import * as Names from "../../../Rpc/Names.js"
import * as OpenRpc from "../../../Rpc/OpenRpc.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { type Answer, type Failure, failure } from "../../../Worker/Answer.js"
import * as Builtin from "../../../Worker/Builtin.js"
import * as Backend from "./Backend.js"
import * as Catalogue from "./Catalogue.js"
import { BACKEND, isLocal } from "./Local.js"
import * as Params from "./Params.js"
import type { Settings } from "./Settings.js"
import * as Workload from "./Workload.js"

/** A topic holds the name, so a limit keeps outsiders from the broker's own. */
const MAX_NAME = 512

/** The text is absent where only notifications came. A busy gateway has run none of the message. */
export interface Reply {
  readonly text: string | undefined
  readonly isBusy?: boolean
}

export interface Endpoint {
  readonly settings: Settings
  readonly workload: Workload.Workload
  /** Interrupting either cancels its calls, and leaves its notifications running. */
  message(payload: Uint8Array, origin: Backend.Origin): Effect.Effect<Reply>
  query(method: string, query: URLSearchParams, size: number, origin: Backend.Origin): Effect.Effect<Reply>
}

type Member = JsonRpc.Request | JsonRpc.Malformed

/** As the standard's examples have it: no `data` where there is nothing to add, and its own capitals. */
export const print = (id: JsonRpc.Id, answer: Answer): string => {
  if (typeof answer === "string") return JsonRpc.printResult(id, answer)
  const { error, tag } = answer
  const message = tag === "InvalidRequest" ? "Invalid Request" : "title" in error ? error.title : error.message
  const data = tag === "MethodNotFound" ? undefined : error.data ?? undefined
  return `{"jsonrpc":"2.0","error":${JsonRpc.stringify({ code: error.code, message, data })},"id":${id}}`
}

const notFound: Failure = failure(new RpcError.MethodNotFound())
const busy: Failure = failure(new RpcError.Overloaded({ data: "too many requests are under way at the gateway" }))

/** Without an id it may be one of the standard's examples, which are answered to the letter. */
const refusal = ({ error, id, isOverLimit }: JsonRpc.Malformed): Failure =>
  id === JsonRpc.NULL_ID && !isOverLimit
    ? { tag: error._tag, error: { code: error.code, message: error.title } }
    : failure(error)

const standard = (member: Member): Member =>
  member instanceof JsonRpc.Malformed || typeof member.params === "object"
    ? member
    : new JsonRpc.Malformed(new RpcError.InvalidRequest({ data: `"params" must be an array or an object` }), member.id)

/** A handler passes its caller's auth on, so one of these would reach a built-in service through it. */
const builtInTokens: Effect.Effect<ReadonlyArray<string>, never, Bus> = Effect.forEach(
  ["BKPR_SYSTEM", "BKPR_ADMIN", "BKPR_ROUTER"] as const,
  (name) => Effect.map(Builtin.token(name), Redacted.value)
)

/** It uses the bus if there is one. When the scope ends, what is under way gets the grace period. */
export const make = (settings: Settings): Effect.Effect<Endpoint, never, Scope.Scope> =>
  Effect.gen(function* () {
    const bus = Option.getOrUndefined(yield* Effect.serviceOption(Bus))
    const onBus = <A>(effect: Effect.Effect<A, never, Bus>): Effect.Effect<A | undefined> =>
      bus === undefined ? Effect.succeed(undefined) : Effect.provideService(effect, Bus, bus)
    const overBus = yield* onBus(Backend.overBus)
    const tokens = new Set(yield* onBus(builtInTokens))
    const contracts = new Map(settings.expose.flatMap((each) => typeof each === "string" ? [] : [[each.name, each]]))
    const catalogue = yield* Catalogue.make(settings, contracts, onBus)
    const workload = yield* Workload.make

    /** `adapt` makes the params from the method's JSON Schema, where they need that. */
    const run = Effect.fnUntraced(function* (
      { id, method: asked, params }: JsonRpc.Request,
      origin: Backend.Origin,
      adapt: ((schema: unknown) => unknown) | undefined
    ) {
      if (asked === "rpc.discover") return JsonRpc.stringify(OpenRpc.make(yield* catalogue.all, settings))
      const method = asked.includes(".") ? asked : `${settings.defaultService ?? ""}.${asked}`
      const service = Names.serviceOf(method)
      const isOurs = method.length <= MAX_NAME && Names.isName(method) && !Names.isReserved(method)
      const contract = contracts.get(service)
      const backend = contract !== undefined && isLocal(contract) ? contract[BACKEND] : overBus
      if (!isOurs || !settings.isExposed(service) || backend === undefined) return notFound
      if (origin.auth !== undefined && tokens.has(origin.auth)) return failure(new RpcError.NotAuthorized())
      const described = yield* catalogue.find(method, adapt !== undefined)
      const timeout = described && contract?.methods[described.name]?.timeout
      return yield* backend({
        ...origin,
        method,
        params: adapt === undefined ? params : adapt(described?.params),
        isFire: id === undefined,
        idempotent: described?.idempotent ?? false,
        timeoutMillis: timeout === undefined ? settings.timeoutMillis : Duration.toMillis(timeout)
      })
    })

    const serve = (member: Member, origin: Backend.Origin, size: number): Effect.Effect<Answer | undefined> => {
      if (member instanceof JsonRpc.Malformed) return Effect.succeed(refusal(member))
      const { id, method, params } = member
      const answered = run(
        member,
        origin,
        Array.isArray(params) ? (schema) => Params.fromList(params, schema) : undefined
      )
      if (id !== undefined) return workload.hold(answered, size)
      const logged = Effect.flatMap(answered, (answer) =>
        typeof answer === "string"
          ? Effect.void
          : Effect.logWarning(`The notification ${quote(method)} failed: ${quote(answer.error.message, 300)}`))
      return Effect.as(workload.detach(logged, size), undefined)
    }

    const reply = (
      members: ReadonlyArray<Member>,
      answers: ReadonlyArray<Answer | undefined>,
      isBatch: boolean
    ): Reply => {
      let size = 0
      const texts = members.flatMap(({ id }, index) => {
        if (id === undefined) return []
        const text = print(id, answers[index]!)
        if (!isBatch || (size += text.length) <= MAX_PACKET_SIZE) return text
        return print(
          id,
          failure(new RpcError.MessageTooLarge({ data: `the batch's responses are over ${MAX_PACKET_SIZE} bytes` }))
        )
      })
      return { text: isBatch && texts.length > 0 ? `[${texts.join(",")}]` : texts[0] }
    }

    return {
      settings,
      workload,
      message: (payload, origin) =>
        Effect.suspend(() => {
          const parsed = JsonRpc.parseRequest(payload, settings.maxBatch)
          const isBatch = Array.isArray(parsed)
          const members = (isBatch ? parsed : [parsed]).map(standard)
          if (!workload.hasRoom(members.length, payload.length)) {
            return Effect.succeed({ ...reply(members, members.map(() => busy), isBatch), isBusy: true })
          }
          const size = Math.ceil(payload.length / members.length)
          const answers = isBatch
            ? Effect.forEach(members, (member) => serve(member, origin, size), { concurrency: "unbounded" })
            : Effect.map(serve(members[0]!, origin, size), (answer) => [answer])
          return Effect.map(answers, (answers) => reply(members, answers, isBatch))
        }),
      query: (method, query, size, origin) =>
        Effect.suspend(() => {
          const id = JsonRpc.NULL_ID
          if (!workload.hasRoom(1, size)) return Effect.succeed({ text: print(id, busy), isBusy: true })
          const answered = run({ id, method, params: null }, origin, (schema) => Params.fromQuery(query, schema))
          return Effect.map(workload.hold(answered, size), (answer): Reply => ({ text: print(id, answer) }))
        })
    }
  })

/** A service whose handlers run in the gateway's own process, with no bus. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import * as LongInteger from "../../../Rpc/Codec/Json/LongInteger.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import type { Service } from "../../../Rpc/Service.js"
import { Authorization } from "../../../Worker/Authorization.js"
import { dispatch, type Dispatcher, type Middleware } from "../../../Worker/Serving/Dispatcher.js"
import { failure } from "../../../Worker/Serving/ErrorResponse.js"
import { type Emit, type Handler, HandlerTable } from "../../../Worker/Serving/HandlerTable.js"
import { requestContext, withExactParams } from "../../../Worker/Serving/Request.js"
import { collector } from "../../../Worker/Serving/StreamSender.js"
import * as RequestFibers from "./RequestFibers.js"
import { noRoom, SMALL_LENGTH } from "./ResponseText.js"
import type { SendCall } from "./ServiceCall.js"

/** What a short string takes beside its characters, counted in characters. */
const ITEM_OVERHEAD = 16

export const BACKEND: unique symbol = Symbol("effect-beekeeper/Gateway/backend")

/** What `Gateway.local` gives: a contract with handlers that run in this process. List it in a gateway's `expose`. */
export interface Local extends Service {
  readonly [BACKEND]: SendCall
}

export const isLocal = (service: Service): service is Local => BACKEND in service

export const make = (
  service: Service,
  handlers: Readonly<Record<string, Handler>>,
  middleware: Middleware | undefined
): Effect.Effect<Local, never, Authorization | Scope.Scope> =>
  Effect.gen(function* () {
    const dispatcher: Dispatcher = {
      routes: new HandlerTable(service, handlers),
      authorize: yield* Authorization,
      middleware,
      debug: yield* Effect.orElseSucceed(Config.boolean("debug"), () => false)
    }
    const clock = yield* Effect.clock
    const run = yield* RequestFibers.make

    const backend: SendCall = ({ admission, auth, isFire, method, params, parent, timeoutMillis, vouchedBy }) =>
      Effect.suspend(() => {
        const route = dispatcher.routes.find(method, false)
        const isStream = route.method?.kind === "stream"
        const mayFinish = route.method?.interruptible === false
        let dueAt = isFire || mayFinish ? Infinity : MonotonicTime.millisOf(clock) + timeoutMillis
        const lift = Effect.sync(() => void (dueAt = Infinity))
        const context = requestContext(
          { method, kind: isFire ? "fire" : isStream ? "stream" : "call" },
          LongInteger.round(params),
          { auth, vouchedBy, callerId: undefined, callerAddress: undefined },
          { remaining: () => dueAt - MonotonicTime.millisOf(clock) }
        )
        withExactParams(context, () => params)
        const items = collector()
        // Counted on the handler's own fiber, since all of a batch's handlers may end before one answer is printed.
        let kept = 0
        const keep = (length: number): boolean => admission.keep(length) && (kept += length, true)
        const emit: Emit = (texts) =>
          keep(texts.reduce((length, text) => length + text.length + ITEM_OVERHEAD, 0)) ? items.emit(texts) : noRoom
        const dispatched = Effect.map(dispatch(dispatcher, route, context, parent, emit), (answer) =>
          typeof answer !== "string" || answer.length <= SMALL_LENGTH || keep(answer.length) ? answer : failure(noRoom))
        const answered = run(dispatched, admission, mayFinish).pipe(
          Effect.ensuring(lift),
          Effect.map(Exit.getOrElse(() => failure(new RpcError.ServerError()))),
          Effect.map((answer) => isStream && typeof answer === "string" ? items.result() : answer)
        )
        return isFire ? answered : Effect.timeoutTo(answered, {
          duration: timeoutMillis,
          // From here on, it counts as a response.
          onSuccess: (answer) => (admission.drop(kept), answer),
          onTimeout: () => failure(new RpcError.RequestTimeout({ data: `no response in ${timeoutMillis} ms` }))
        })
      })
    return { name: service.name, methods: service.methods, [BACKEND]: backend }
  })

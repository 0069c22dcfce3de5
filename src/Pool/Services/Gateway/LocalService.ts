/** A service whose handlers run in the gateway's own process, with no bus. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import * as LongInteger from "../../../Rpc/Codec/Json/LongInteger.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import type { Service } from "../../../Rpc/Service.js"
import { Authorization } from "../../../Worker/Authorization.js"
import { dispatch, type Dispatcher, type Middleware } from "../../../Worker/Serving/Dispatcher.js"
import { type Answer, failure } from "../../../Worker/Serving/ErrorResponse.js"
import { HandlerFibers } from "../../../Worker/Serving/HandlerFibers.js"
import { type Emit, type Handler, HandlerTable } from "../../../Worker/Serving/HandlerTable.js"
import { requestContext, withExactParams } from "../../../Worker/Serving/Request.js"
import { collector } from "../../../Worker/Serving/StreamSender.js"
import * as LocalWork from "./LocalWork.js"
import { noRoom, SMALL_LENGTH } from "./ResponseText.js"
import type { SendCall } from "./ServiceCall.js"

/** What a short string takes beside its characters, counted in characters. */
const ITEM_OVERHEAD = 16

const BACKEND: unique symbol = Symbol("effect-beekeeper/Gateway/backend")

/** What `Gateway.local` gives: a contract with handlers that run in this process. List it in a gateway's `expose`. */
export interface Local extends Service {
  /** Only the gateway can use what it holds. */
  readonly [BACKEND]: unknown
}

/** Undefined for a contract that has no handlers here. */
export const senderOf = (service: Partial<Local> | undefined): SendCall | undefined =>
  service?.[BACKEND] as SendCall | undefined

const timedOut = (ms: number): Answer => failure(new RpcError.RequestTimeout({ data: `no response in ${ms} ms` }))

export const make = (
  service: Service,
  handlers: Readonly<Record<string, Handler>>,
  middleware: Middleware | undefined
): Effect.Effect<Local, never, Authorization | Scope.Scope> =>
  Effect.gen(function* () {
    const dispatcher: Dispatcher = {
      routes: new HandlerTable(service, handlers),
      fibers: yield* HandlerFibers.make,
      authorize: yield* Authorization,
      middleware,
      debug: yield* Effect.orElseSucceed(Config.boolean("debug"), () => false)
    }
    const run = yield* LocalWork.make

    const send: SendCall = ({ auth, isFire, message, method, params, parent, timeoutMillis, vouchedBy }) =>
      Effect.suspend(() => {
        const route = dispatcher.routes.find(method, false)
        const isStream = route.method?.kind === "stream"
        const interruptible = route.method?.interruptible !== false
        const items = collector()
        // Reserved on the handler's own fiber, since all of a batch's handlers may end before one answer is printed.
        let reserved = 0
        const reserve = (length: number): boolean => message.reserve(length) && (reserved += length, true)
        const emit: Emit = (texts) =>
          reserve(texts.reduce((sum, text) => sum + text.length + ITEM_OVERHEAD, 0)) ? items.emit(texts) : noRoom
        const fits = (answer: Answer): boolean =>
          typeof answer !== "string" || answer.length <= SMALL_LENGTH || reserve(answer.length)
        const ended = run((deadline) => {
          const context = requestContext(
            { method, kind: isFire ? "fire" : isStream ? "stream" : "call" },
            LongInteger.round(params),
            { auth, vouchedBy, callerId: undefined, callerAddress: undefined },
            interruptible ? deadline : undefined
          )
          const finish = (answer: Answer): Answer => fits(answer) ? answer : failure(noRoom)
          return dispatch(dispatcher, route, withExactParams(context, () => params), parent, { emit, finish })
        }, { message, interruptible, timeoutMillis: isFire ? Infinity : timeoutMillis })
        return Effect.map(ended, (exit) => {
          if (exit === undefined) return timedOut(timeoutMillis)
          // Printing the response reserves its memory again.
          message.unreserve(reserved)
          const answer = Exit.getOrElse(exit, () => failure(new RpcError.ServerError()))
          return isStream && typeof answer === "string" ? items.result() : answer
        })
      })
    return { name: service.name, methods: service.methods, [BACKEND]: send }
  })

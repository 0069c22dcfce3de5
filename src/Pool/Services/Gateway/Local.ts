/** A service whose handlers run in the gateway's own process, with no bus. */
import * as Clock from "effect/Clock"
import * as Config from "effect/Config"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import * as RpcError from "../../../Rpc/RpcError.js"
import type { Service } from "../../../Rpc/Service.js"
import { type Answer, failure } from "../../../Worker/Answer.js"
import { Authorization } from "../../../Worker/Authorization.js"
import { dispatch, type Dispatcher, type Middleware } from "../../../Worker/Dispatcher.js"
import { serving } from "../../../Worker/Request.js"
import { type Handler, Routes } from "../../../Worker/Routes.js"
import { collector } from "../../../Worker/StreamSender.js"
import type { Backend } from "./Backend.js"

export const BACKEND: unique symbol = Symbol("effect-beekeeper/Gateway/backend")

/** A contract with its handlers, for `expose`. */
export interface Local extends Service {
  readonly [BACKEND]: Backend
}

export const isLocal = (service: Service): service is Local => BACKEND in service

export const make = (
  service: Service,
  handlers: Readonly<Record<string, Handler>>,
  middleware: Middleware | undefined
): Effect.Effect<Local, never, Authorization | Scope.Scope> =>
  Effect.gen(function* () {
    const dispatcher: Dispatcher = {
      routes: new Routes(service, handlers),
      authorize: yield* Authorization,
      middleware,
      debug: yield* Effect.orElseSucceed(Config.boolean("debug"), () => false)
    }
    const clock = yield* Clock.clockWith(Effect.succeed)
    const runtime = Runtime.updateContext(yield* Effect.runtime<never>(), Context.omit(Tracer.ParentSpan))
    const running = yield* FiberSet.make<Answer, never>()

    const backend: Backend = ({ auth, isFire, method, params, parent, timeoutMillis }) =>
      Effect.suspend(() => {
        const route = dispatcher.routes.find(method, false)
        const isStream = route.method?.kind === "stream"
        const mayFinish = route.method?.interruptible === false
        let dueAt = isFire || mayFinish ? Infinity : clock.unsafeCurrentTimeMillis() + timeoutMillis
        const context = serving(
          { method, kind: isFire ? "fire" : isStream ? "stream" : "call" },
          params,
          { auth, callerId: undefined, callerAddress: undefined },
          { remaining: () => dueAt - clock.unsafeCurrentTimeMillis() }
        )
        const items = collector()
        // On a fiber of its own, with the services of the handlers and not those of the server.
        const fiber = Runtime.runFork(
          runtime,
          Effect.interruptible(dispatch(dispatcher, route, context, parent, items.emit))
        )
        FiberSet.unsafeAdd(running, fiber)
        fiber.addObserver(() => dueAt = Infinity)
        const answered = Fiber.await(fiber).pipe(
          Effect.map(Exit.getOrElse(() => failure(new RpcError.ServerError()))),
          Effect.map((answer) => isStream && typeof answer === "string" ? items.result() : answer),
          Effect.onInterrupt(() => mayFinish ? Effect.void : Fiber.interruptFork(fiber))
        )
        return isFire ? answered : Effect.timeoutTo(answered, {
          duration: timeoutMillis,
          onSuccess: (answer) => answer,
          onTimeout: () => failure(new RpcError.RequestTimeout({ data: `no response in ${timeoutMillis} ms` }))
        })
      })
    return { name: service.name, methods: service.methods, [BACKEND]: backend }
  })

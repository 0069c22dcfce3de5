/** Serving a contract. A worker is a layer: it is subscribed once built, and drains when its scope ends. */
import * as Config from "effect/Config"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import type { BusError } from "../Bus/BusError.js"
import type { Bus } from "../Bus/BusService.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import { quote } from "../Bus/internal/SafeText.js"
import * as CallContext from "../Rpc/internal/CallContext.js"
import type * as Around from "../Rpc/internal/Middleware.js"
import type { Refusal } from "../Rpc/RpcError.js"
import type { Service } from "../Rpc/Service.js"
import { Authorization } from "./Authorization.js"
import { serve } from "./Serving/BusServer.js"
import type { Dispatcher, Middleware as Erased } from "./Serving/Dispatcher.js"
import { type Handler, HandlerTable } from "./Serving/HandlerTable.js"
import type { Handlers, NoStrangers, PerRequest, Requirements } from "./Serving/HandlerTypes.js"
import { isRequestContext, type Request } from "./Serving/Request.js"
import * as RequestScope from "./Serving/RequestScope.js"
import { CurrentWorker, WorkerRuntime } from "./Serving/WorkerRuntime.js"

export type { Handlers } from "./Serving/HandlerTypes.js"
export type { Request, RequestMessage } from "./Serving/Request.js"

/** Runs around each handler, after authorization and before the params are decoded. */
export type Middleware<R = never> = Around.Middleware<Request, Refusal, never, R>

/** Settings of one service's worker. */
export interface Options<R = never> {
  /** How many of its handlers run at once, within the whole worker's limit. Default: that limit, or 64. */
  readonly concurrency?: number | undefined
  /** How many more calls it takes to wait, before callers get `Overloaded`. By default calls wait at the broker. */
  readonly maxWaiting?: number | undefined
  readonly middleware?: Middleware<R> | undefined
}

const checkOptions = (options: object, rules: Readonly<Record<string, OptionCheck.Rule>>): Effect.Effect<void> => {
  const problem = OptionCheck.problem(options, { concurrency: OptionCheck.wholeNumberFrom(1), ...rules })
  return problem === undefined ? Effect.void : Effect.die(new RangeError(`A worker's ${problem}`))
}

const withHost = <A, R>(
  use: (host: WorkerRuntime) => Effect.Effect<A>,
  otherwise: Effect.Effect<A, never, R>
): Effect.Effect<A, never, R> =>
  Effect.flatMap(Effect.serviceOption(CurrentWorker), Option.match({ onNone: () => otherwise, onSome: use }))

/** Outside `run`, each layer is a worker of its own. */
const ownHost: Effect.Effect<WorkerRuntime, never, Scope.Scope> = Effect.suspend(() => {
  const host = new WorkerRuntime({}, true)
  return Effect.as(
    Effect.forkScoped(Effect.zipRight(Effect.interruptible(host.stopRequested.await), host.drain)),
    host
  )
})

/**
 * Serves a contract. The handlers may come from a scoped effect: what it acquires is there before the first request,
 * and is released after the last. What a handler acquires is released when its request ends, unless this layer is
 * given a `Scope` with `Layer.provide`.
 */
export const layer = <S extends Service, H extends Handlers<S> & NoStrangers<S, H>, E = never, R = never, RM = never>(
  service: S,
  handlers: H | Effect.Effect<H, E, R>,
  options: Options<RM> = {}
): Layer.Layer<never, E | BusError, Bus | Authorization | Exclude<R, Scope.Scope> | Requirements<H> | PerRequest<RM>> =>
  Layer.unwrapEffect(Effect.map(RequestScope.provided, (scope) => Layer.scopedDiscard(Effect.gen(function* () {
    yield* checkOptions(options, {
      maxWaiting: OptionCheck.wholeNumberFrom(0),
      middleware: OptionCheck.ofType("function")
    })
    const host = yield* withHost(Effect.succeed, ownHost)
    const start = Effect.gen(function* () {
      const built = Effect.isEffect(handlers) ? yield* (handlers as Effect.Effect<H, E, R>) : handlers
      const dispatcher: Dispatcher = {
        routes: new HandlerTable(service, built as Record<string, Handler>),
        authorize: yield* Authorization,
        middleware: options.middleware as Erased | undefined,
        debug: yield* Effect.orElseSucceed(Config.boolean("debug"), () => false),
        scope: scope && (yield* RequestScope.sharedWithin(scope))
      }
      yield* serve(dispatcher, host, options)
    })
    yield* Effect.provideService(start, CurrentWorker, host)
  }))))

/**
 * Runs the services of a layer as one worker, as a pool does with a worker's module. It lasts until it is
 * interrupted or a handler runs `stop`; then it drains, and releases the layer.
 */
export const run = <A, E, R>(services: Layer.Layer<A, E, R>, options: {
  /** How many handlers run at once, over all the services. 1 is a serial worker. Default: 64. */
  readonly concurrency?: number | undefined
  /** How long a stop waits for the backlog and for running handlers. Default: 30 seconds. */
  readonly gracePeriod?: Duration.DurationInput | undefined
  /** Runs once every service is subscribed. */
  readonly onReady?: Effect.Effect<void> | undefined
} = {}): Effect.Effect<void, E, R> =>
  Effect.scopedWith((scope) =>
    Effect.gen(function* () {
      yield* checkOptions(options, { gracePeriod: OptionCheck.duration, onReady: ["an Effect", Effect.isEffect] })
      const host = new WorkerRuntime(options)
      yield* Layer.buildWithScope(services, scope).pipe(
        Effect.provideService(CurrentWorker, host),
        Effect.zipRight(options.onReady ?? Effect.void),
        Effect.zipRight(host.stopRequested.await),
        Effect.ensuring(host.drain)
      )
    })
  )

const outside = (name: string): Effect.Effect<never> => Effect.dieMessage(`Worker.${name} works only inside a worker`)

/** Asks this worker to drain and end, and returns at once. A pool then starts another. */
export const stop: Effect.Effect<void> = withHost((host) => host.stopRequested.open, outside("stop"))

/**
 * Has this worker take no more of a service's calls and notifications; or only of one of those kinds; or only of the
 * methods in a list. What it has already taken still runs. A call of a listed method goes to the service's other
 * workers, and gets `MethodNotAvailable` where none of them accepts it.
 */
export const stopAccepting = <S extends Service>(
  service: S,
  only?: "calls" | "notifications" | ReadonlyArray<keyof S["methods"] & string>
): Effect.Effect<void> =>
  withHost((host) => {
    const matching = [...host.services].filter((served) => served.service.name === service.name)
    if (matching.length === 0) return Effect.dieMessage(`This worker does not serve ${service.name}`)
    if (typeof only === "string" && only !== "calls" && only !== "notifications") {
      return Effect.dieMessage(`Worker.stopAccepting takes "calls", "notifications" or a list, not ${quote(only)}`)
    }
    const isServed = (key: string): boolean => matching.some((served) => Object.hasOwn(served.service.methods, key))
    const unknown = typeof only === "object" ? only.find((key) => !isServed(key)) : undefined
    if (unknown !== undefined) return Effect.dieMessage(`This worker's ${service.name} has no method ${quote(unknown)}`)
    const parts = only === undefined ? ["calls", "notifications"] as const : [only]
    return Effect.all(matching.flatMap((served) => parts.map((part) => served.stopAccepting(part))), { discard: true })
  }, outside("stopAccepting"))

/** The request that this fiber is serving, for code that is not handed it. */
export const request: Effect.Effect<Option.Option<Request>> = Effect.map(
  FiberRef.get(CallContext.current),
  (ambient) => isRequestContext(ambient) ? Option.some(ambient.request) : Option.none()
)

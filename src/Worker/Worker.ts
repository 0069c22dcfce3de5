/**
 * Serves contracts on a bus.
 *
 * `Worker.layer` joins a contract to its handlers. Export that layer as a module's default for a pool to run, or run it
 * yourself with `Worker.run`. The workers of one service share its calls, so start more to handle more. A handler can
 * use `request`, `stopAccepting` and `stop`.
 */
declare module "./Worker.js" {}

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
import { HandlerFibers } from "./Serving/HandlerFibers.js"
import { type Handler, HandlerTable } from "./Serving/HandlerTable.js"
import type { Handlers, NoStrangers, PerRequest, Requirements } from "./Serving/HandlerTypes.js"
import { isRequestContext, type Request } from "./Serving/Request.js"
import * as SharedScope from "./Serving/SharedScope.js"
import { CurrentWorker, WorkerRuntime } from "./Serving/WorkerRuntime.js"

export type { Handlers } from "./Serving/HandlerTypes.js"
export type { Request, RequestMessage } from "./Serving/Request.js"

/**
 * A function that runs around each handler of a service, for logging, timing or a transaction. Pass it to
 * `Worker.layer`.
 *
 * It runs after authorization and before the params are decoded, and wraps the whole run of a stream. It may fail with
 * an `RpcError.Refusal`, and the layer requires its services `R`. To decide who may call, use `Authorization`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import type { Worker } from "effect-beekeeper"
 *
 * const withTenant: Worker.Middleware = (next, { message }) =>
 *   Effect.annotateLogs(next, "tenant", message?.userProperties.tenant)
 * ```
 */
export type Middleware<R = never> = Around.Middleware<Request, Refusal, never, R>

/**
 * The options of `Worker.layer`, which apply to that one service. A limit over all of a worker's services goes in
 * `Worker.run`, or in the pool's config.
 */
export interface Options<R = never> {
  /** How many of this service's handlers run at once, within the worker's limit. Default: that limit, or 64. */
  readonly concurrency?: number | undefined
  /**
   * How many calls may wait in the worker for a free slot. Further callers get `Overloaded` at once. By default, calls
   * wait at the broker.
   */
  readonly maxWaiting?: number | undefined
  /** Runs around each of this service's handlers. */
  readonly middleware?: Middleware<R> | undefined
}

const checkOptions = (options: object, rules: Readonly<Record<string, OptionCheck.Rule>>): Effect.Effect<void> => {
  const problem = OptionCheck.problem(options, { concurrency: OptionCheck.wholeNumberFrom(1), ...rules })
  return problem === undefined ? Effect.void : Effect.die(new RangeError(`A worker's ${problem}`))
}

const withWorker = <A, R>(
  use: (worker: WorkerRuntime) => Effect.Effect<A>,
  otherwise: Effect.Effect<A, never, R>
): Effect.Effect<A, never, R> =>
  Effect.flatMap(Effect.serviceOption(CurrentWorker), Option.match({ onNone: () => otherwise, onSome: use }))

/** Outside `run`, each layer is a worker of its own. */
const implicitWorker: Effect.Effect<WorkerRuntime, never, Scope.Scope> = Effect.suspend(() => {
  const worker = new WorkerRuntime({}, true)
  return Effect.as(
    Effect.forkScoped(Effect.zipRight(Effect.interruptible(worker.stopRequested.await), worker.drain)),
    worker
  )
})

/**
 * Serves a contract with your handlers. The layer takes requests from when it is built, and drains when it is released.
 *
 * It requires a `Bus` and an `Authorization`. Export it as a module's default for a pool to run, or give it to
 * `Worker.run`. For several services in one worker, merge their layers.
 *
 * The handlers may come from a scoped effect: what it acquires is there before the first request, and is released after
 * the last. What a handler acquires is released when its request ends, unless this layer is given a `Scope` with
 * `Layer.provide`.
 *
 * @example
 * ```ts
 * import { Effect, Layer, Schema } from "effect"
 * import { Authorization, Method, Service, Worker } from "effect-beekeeper"
 *
 * class DivisionByZero extends Schema.TaggedError<DivisionByZero>()("DivisionByZero", {}) {}
 *
 * const Maths = Service.make("maths", {
 *   divide: Method.call({
 *     params: Schema.Struct({ a: Schema.Number, b: Schema.Number }),
 *     result: Schema.Number,
 *     error: DivisionByZero
 *   })
 * })
 *
 * export default Worker.layer(Maths, {
 *   divide: ({ a, b }) => b === 0 ? new DivisionByZero() : Effect.succeed(a / b)
 * }).pipe(Layer.provide(Authorization.allowAll))
 * ```
 */
export const layer = <S extends Service, H extends Handlers<S> & NoStrangers<S, H>, E = never, R = never, RM = never>(
  service: S,
  handlers: H | Effect.Effect<H, E, R>,
  options: Options<RM> = {}
): Layer.Layer<never, E | BusError, Bus | Authorization | Exclude<R, Scope.Scope> | Requirements<H> | PerRequest<RM>> =>
  Layer.unwrapEffect(Effect.map(SharedScope.provided, (scope) => Layer.scopedDiscard(Effect.gen(function* () {
    yield* checkOptions(options, {
      maxWaiting: OptionCheck.wholeNumberFrom(0),
      middleware: OptionCheck.ofType("function")
    })
    const worker = yield* withWorker(Effect.succeed, implicitWorker)
    const start = Effect.gen(function* () {
      const built = Effect.isEffect(handlers) ? yield* (handlers as Effect.Effect<H, E, R>) : handlers
      const dispatcher: Dispatcher = {
        routes: new HandlerTable(service, built as Record<string, Handler>),
        fibers: yield* HandlerFibers.make,
        authorize: yield* Authorization,
        middleware: options.middleware as Erased | undefined,
        debug: yield* Effect.orElseSucceed(Config.boolean("debug"), () => false),
        scope: scope && (yield* SharedScope.sharedWithin(scope))
      }
      yield* serve(dispatcher, worker, options)
    })
    yield* Effect.provideService(start, CurrentWorker, worker)
  }))))

/**
 * Runs the services of a layer as one worker in this process.
 *
 * Use it where there is no pool, as in a container that something else restarts; a pool does the same with a worker's
 * module. It runs until it is interrupted or a handler runs `Worker.stop`. Then it finishes its requests within the
 * grace period, and releases the layer.
 *
 * @example
 * ```ts
 * import { NodeRuntime } from "@effect/platform-node"
 * import { Effect, Layer } from "effect"
 * import { Authorization, Bus, Method, Service, Worker } from "effect-beekeeper"
 *
 * const Door = Service.make("door", { open: Method.call() })
 * const DoorLive = Worker.layer(Door, { open: () => Effect.log("Opened") }).pipe(Layer.provide(Authorization.allowAll))
 *
 * Worker.run(DoorLive, { concurrency: 8, gracePeriod: "10 seconds" }).pipe(
 *   Effect.provide(Bus.layer("mqtt://localhost:1883")),
 *   NodeRuntime.runMain
 * )
 * ```
 */
export const run = <A, E, R>(services: Layer.Layer<A, E, R>, options: {
  /** How many handlers run at once, over all the services. 1 is a serial worker. Default: 64. */
  readonly concurrency?: number | undefined
  /** How long a stop waits for the backlog and for running handlers. Default: 30 seconds. */
  readonly gracePeriod?: Duration.DurationInput | undefined
  /** Runs once every service is subscribed. Use it to report that the process is ready. */
  readonly onReady?: Effect.Effect<void> | undefined
} = {}): Effect.Effect<void, E, R> =>
  Effect.scopedWith((scope) =>
    Effect.gen(function* () {
      yield* checkOptions(options, { gracePeriod: OptionCheck.duration, onReady: ["an Effect", Effect.isEffect] })
      const worker = new WorkerRuntime(options)
      yield* Layer.buildWithScope(services, scope).pipe(
        Effect.provideService(CurrentWorker, worker),
        Effect.zipRight(options.onReady ?? Effect.void),
        Effect.zipRight(worker.stopRequested.await),
        Effect.ensuring(worker.drain)
      )
    })
  )

const outside = (name: string): Effect.Effect<never> => Effect.dieMessage(`Worker.${name} works only inside a worker`)

/**
 * Asks this worker to finish its requests and end, and returns at once. A pool then starts another in its place.
 *
 * Use it when a process can no longer do its work, as after losing a resource that it cannot reopen. To keep running
 * and take fewer requests, use `Worker.stopAccepting`. Outside a worker, it dies.
 */
export const stop: Effect.Effect<void> = withWorker((worker) => worker.stopRequested.open, outside("stop"))

/**
 * Makes this worker take no more of a service's requests, and keeps it running. It cannot be undone.
 *
 * Use it when one process has lost what a method needs, so that the other workers get those calls. `only` narrows it to
 * `"calls"`, to `"notifications"` or to a list of methods. What the worker has already taken still runs. A call that no
 * worker accepts gets `MethodNotAvailable`. To end the worker, use `Worker.stop`. Outside a worker, it dies.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Method, Service, Worker } from "effect-beekeeper"
 *
 * const Printer = Service.make("printer", { print: Method.call({ params: Schema.String }) })
 *
 * const PrinterLive = Worker.layer(Printer, Effect.sync(() => {
 *   let sheets = 500
 *   return {
 *     print: (text: string) =>
 *       Effect.gen(function* () {
 *         yield* Effect.log(text)
 *         if (--sheets === 0) yield* Worker.stopAccepting(Printer, ["print"])
 *       })
 *   }
 * }))
 * ```
 */
export const stopAccepting = <S extends Service>(
  service: S,
  only?: "calls" | "notifications" | ReadonlyArray<keyof S["methods"] & string>
): Effect.Effect<void> =>
  withWorker((worker) => {
    const matching = [...worker.services].filter((served) => served.service.name === service.name)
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

/**
 * The request that this fiber is serving, or `None` outside one. Use it in a helper that is far from the handler; the
 * handler itself gets the request as its second argument.
 */
export const request: Effect.Effect<Option.Option<Request>> = Effect.map(
  FiberRef.get(CallContext.current),
  (context) => isRequestContext(context) ? Option.some(context.request) : Option.none()
)

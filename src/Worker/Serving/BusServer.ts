/** One service on the bus: its own connection, its subscriptions, and its drain when the scope ends. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Runtime from "effect/Runtime"
import * as RuntimeFlags from "effect/RuntimeFlags"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import * as Address from "../../Bus/Address.js"
import type { BusError } from "../../Bus/BusError.js"
import type { Bus } from "../../Bus/BusService.js"
import { type Consumer, currentConnection, WORKER_GROUP } from "../../Bus/Driver.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import { controlAddress } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { DeliveryProbe, isProbe } from "../Monitoring/DeliveryProbe.js"
import * as StandaloneStatus from "../Monitoring/StandaloneStatus.js"
import type { ServiceRuntime } from "./ActiveRequest.js"
import { Admission, MAX_WAITING } from "./Admission.js"
import { isolator } from "./AsyncContextIsolation.js"
import type { Dispatcher } from "./Dispatcher.js"
import { drain } from "./Drain.js"
import type { RunningService, WorkerRuntime } from "./WorkerRuntime.js"

/** With `maxWaiting`, the broker may send this many more, so that their callers hear at once that there is no room. */
const REFUSAL_ROOM = 64

export interface ServerOptions {
  readonly concurrency?: number | undefined
  readonly maxWaiting?: number | undefined
}

/** Notifications are by the name that was subscribed to. */
interface Consumers {
  readonly calls: Array<Consumer>
  readonly notifications: Map<string, Consumer>
}

/** Handlers run with the layer's services, logger and tracer, but each under its own caller's span. */
const handlerFork: Effect.Effect<ServiceRuntime["fork"]> = Effect.map(Effect.runtime<never>(), (runtime) => {
  const forHandlers = runtime.pipe(
    Runtime.updateContext(Context.omit(Tracer.ParentSpan)),
    Runtime.enableRuntimeFlag(RuntimeFlags.Interruption)
  )
  return (effect, serving) =>
    Runtime.runFork(forHandlers, effect, serving && {
      // These refs are the new fiber's own copy. `FiberRef.set` would copy them all again.
      updateRefs: (refs, id) => (refs.locals.set(CallContext.current, [[id, serving]]), refs)
    })
})

const subscribe = (
  intake: Admission,
  delivery: DeliveryProbe,
  consumers: Consumers
): Effect.Effect<void, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const { connection, dispatcher: { routes } } = intake.desk
    const { role } = connection.settings
    const service = routes.service.name
    for (const method of routes.notifications) {
      const consumed = connection.consume(Address.notification(role, method), {}, (each) => intake.onNotification(each))
      consumers.notifications.set(method, yield* consumed)
    }
    if (!routes.takesCalls) return
    yield* connection.consume(
      controlAddress(role, service),
      {},
      (message) => isProbe(message) || intake.onControl(message)
    ).pipe(Effect.catchIf(
      (error) => error.reason === "Refused",
      (error) => Effect.logWarning(`${error.message}. Calls to ${service} cannot be cancelled, and streams will break.`)
    ))
    consumers.calls.push(yield* connection.consume(
      Address.request(role, service),
      { group: WORKER_GROUP, isReliable: true },
      (message) => delivery.onRequest(message) || intake.onRequest(message)
    ))
  })

/**
 * A service has a connection to itself because the broker's window is per connection: one service's held-back acks
 * must not keep the calls of another, which it may be waiting for, from arriving. Its death is reported on its own too.
 */
export const serve = (
  dispatcher: Dispatcher,
  host: WorkerRuntime,
  options: ServerOptions
): Effect.Effect<void, BusError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { driver } = yield* currentConnection
    const { service, takesCalls } = dispatcher.routes
    const lane = yield* Effect.acquireRelease(
      Effect.sync(() => host.limiter.open(options.concurrency, takesCalls)),
      (lane) => Effect.sync(() => host.limiter.close(lane))
    )
    const name = randomId()
    const connection = yield* driver.connect({
      window: lane.limit + (options.maxWaiting === undefined ? 0 : options.maxWaiting + REFUSAL_ROOM),
      peer: takesCalls ? { service: service.name, name } : undefined,
      isGroupMember: true
    })
    const isTraced = Tracing.isInstalled(yield* Effect.tracer)
    const desk: ServiceRuntime = { connection, dispatcher, lane, name, isTraced, fork: yield* handlerFork, isolate: isolator() }
    const intake = new Admission(desk, options.maxWaiting ?? MAX_WAITING)
    const delivery = new DeliveryProbe(intake, () => served.isReady() && served.takesCalls())

    // Forked before the drain is added, so that the listeners outlast it.
    const listening = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const consumers: Consumers = { calls: [], notifications: new Map() }
    const all = (): Array<Consumer> => [...consumers.calls, ...consumers.notifications.values()]
    let isServing = false
    let isAcceptingCalls = takesCalls
    const stopKind = (kind: "calls" | "notifications"): Effect.Effect<void> => {
      if (kind === "calls") isAcceptingCalls = false
      return connection.leave([...consumers[kind].values()])
    }
    const stopMethods = (keys: ReadonlyArray<string>): Effect.Effect<void> => {
      const { stopped } = intake
      for (const key of keys) stopped.names.add(`${service.name}.${key}`)
      const unwanted = [...consumers.notifications].filter(([name]) => stopped.covers(name)).map(([, each]) => each)
      return Effect.zipRight(connection.leave(unwanted), stopped.coversCalls ? stopKind("calls") : Effect.void)
    }
    const served: RunningService = {
      service,
      takesCalls: () => isServing && isAcceptingCalls,
      isReady: () => isServing && connection.isOnline && all().every((consumer) => consumer.isActive()),
      checkDelivery: (hasForeignWorkers) => delivery.run(hasForeignWorkers),
      stopAccepting: (which) => Effect.suspend(() => typeof which === "string" ? stopKind(which) : stopMethods(which)),
      drain: Effect.uninterruptible(yield* Effect.cached(Effect.suspend(() => {
        isServing = false
        const caughtUp = consumers.calls.length > 0 ? connection.caughtUp : Effect.void
        return drain(intake, Effect.zipRight(connection.leave(all()), caughtUp), host.graceMillis)
      })))
    }
    yield* Effect.acquireRelease(
      Effect.sync(() => host.services.add(served)),
      () => Effect.ensuring(served.drain, Effect.sync(() => host.services.delete(served)))
    )
    yield* Scope.extend(subscribe(intake, delivery, consumers), listening)
    isServing = true
    yield* StandaloneStatus.report(served, host.limiter, host.isBare)
  })

/** One service on the bus: its own connection, its subscriptions, and its drain when the scope ends. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Runtime from "effect/Runtime"
import * as RuntimeFlags from "effect/RuntimeFlags"
import * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { BusError } from "../../Bus/BusError.js"
import type { Bus } from "../../Bus/BusService.js"
import * as MqttBus from "../../Bus/Mqtt/MqttBus.js"
import { Connection, randomId } from "../../Bus/Mqtt/MqttConnection.js"
import type { Membership } from "../../Bus/Mqtt/Subscriptions.js"
import * as CallContext from "../../Rpc/internal/CallContext.js"
import * as MethodName from "../../Rpc/internal/MethodName.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import { controlTopic, deathTopic } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { DeliveryProbe, isProbe } from "../Monitoring/DeliveryProbe.js"
import * as StandaloneStatus from "../Monitoring/StandaloneStatus.js"
import type { ServiceRuntime } from "./ActiveRequest.js"
import { Admission, MAX_WAITING } from "./Admission.js"
import { isolator } from "./AsyncContextIsolation.js"
import type { Dispatcher } from "./Dispatcher.js"
import { drain } from "./Drain.js"
import type { WorkerRuntime, RunningService } from "./WorkerRuntime.js"

/** With `maxWaiting`, the broker may send this many more, so that their callers hear at once that there is no room. */
const REFUSAL_ROOM = 64

export interface ServerOptions {
  readonly concurrency?: number | undefined
  readonly maxWaiting?: number | undefined
}

/** Notifications are by the name that was subscribed to. */
interface Memberships {
  readonly calls: Array<Membership>
  readonly notifications: Map<string, Membership>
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
  memberships: Memberships
): Effect.Effect<void, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const { connection, dispatcher: { routes } } = intake.desk
    const { role } = connection.settings
    const service = routes.service.name
    for (const method of routes.notifications) {
      const topic = MethodName.notificationTopic(role, method)
      memberships.notifications.set(method, yield* connection.listen(topic, { qos: 0 }, {
        onMessage: (message, _ack, isCut) => intake.onNotification(message, isCut)
      }))
    }
    if (!routes.takesCalls) return
    yield* connection.listen(controlTopic(role, service), { qos: 0 }, {
      onMessage: (message) => isProbe(message) || intake.onControl(message)
    }).pipe(Effect.catchIf(
      (error) => error.reason === "Refused",
      (error) => Effect.logWarning(`${error.message}. Calls to ${service} cannot be cancelled, and streams will break.`)
    ))
    memberships.calls.push(yield* connection.listen(MethodName.shared(MethodName.requestTopic(role, service)), { qos: 1 }, {
      onMessage: (message, ack, isCut) => delivery.onRequest(message, ack) || intake.onRequest(message, ack, isCut)
    }))
  })

/**
 * A service has a connection to itself because the broker's window is per connection: one service's held-back acks
 * must not keep the calls of another, which it may be waiting for, from arriving. It also gets a will of its own.
 */
export const serve = (
  dispatcher: Dispatcher,
  host: WorkerRuntime,
  options: ServerOptions
): Effect.Effect<void, BusError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { settings } = yield* MqttBus.connection
    const { service, takesCalls } = dispatcher.routes
    const lane = yield* Effect.acquireRelease(
      Effect.sync(() => host.limiter.open(options.concurrency, takesCalls)),
      (lane) => Effect.sync(() => host.limiter.close(lane))
    )
    const name = randomId()
    const connection = yield* Connection.make(settings, {
      receiveMaximum: lane.limit + (options.maxWaiting === undefined ? 0 : options.maxWaiting + REFUSAL_ROOM),
      will: takesCalls ? { topic: deathTopic(settings.role, service.name), payload: name } : undefined,
      isMember: true
    })
    const isTraced = Tracing.isInstalled(yield* Effect.tracer)
    const desk: ServiceRuntime = { connection, dispatcher, lane, name, isTraced, fork: yield* handlerFork, isolate: isolator() }
    const intake = new Admission(desk, options.maxWaiting ?? MAX_WAITING)
    const delivery = new DeliveryProbe(intake, () => served.isReady() && served.takesCalls())

    // Forked before the drain is added, so that the listeners outlast it.
    const listening = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const memberships: Memberships = { calls: [], notifications: new Map() }
    const all = (): Array<Membership> => [...memberships.calls, ...memberships.notifications.values()]
    let isServing = false
    let isAcceptingCalls = takesCalls
    const stopKind = (kind: "calls" | "notifications"): Effect.Effect<void> => {
      if (kind === "calls") isAcceptingCalls = false
      return connection.leave([...memberships[kind].values()])
    }
    const stopMethods = (keys: ReadonlyArray<string>): Effect.Effect<void> => {
      const { stopped } = intake
      for (const key of keys) stopped.names.add(`${service.name}.${key}`)
      const unwanted = [...memberships.notifications].filter(([name]) => stopped.covers(name)).map(([, each]) => each)
      return Effect.zipRight(connection.leave(unwanted), stopped.coversCalls ? stopKind("calls") : Effect.void)
    }
    const served: RunningService = {
      service,
      takesCalls: () => isServing && isAcceptingCalls,
      isReady: () => isServing && connection.isOnline && all().every((membership) => membership.isHeld()),
      checkDelivery: (hasForeignWorkers) => delivery.run(hasForeignWorkers),
      stopAccepting: (which) => Effect.suspend(() => typeof which === "string" ? stopKind(which) : stopMethods(which)),
      drain: Effect.uninterruptible(yield* Effect.cached(Effect.suspend(() => {
        isServing = false
        const caughtUp = memberships.calls.length > 0 ? connection.caughtUp : Effect.void
        return drain(intake, Effect.zipRight(connection.leave(all()), caughtUp), host.graceMillis)
      })))
    }
    yield* Effect.acquireRelease(
      Effect.sync(() => host.services.add(served)),
      () => Effect.ensuring(served.drain, Effect.sync(() => host.services.delete(served)))
    )
    yield* Scope.extend(subscribe(intake, delivery, memberships), listening)
    isServing = true
    yield* StandaloneStatus.report(served, host.limiter, host.isBare)
  })

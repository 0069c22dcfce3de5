/** One service on the bus: its own connection, its consumers, and its drain when the scope ends. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Scope from "effect/Scope"
import * as Address from "../../Bus/Address.js"
import type { BusError } from "../../Bus/BusError.js"
import type { Bus } from "../../Bus/BusService.js"
import { type Consumer, currentConnection, WORKER_GROUP } from "../../Bus/Driver.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import { controlAddress } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { DeliveryProbe, isProbe } from "../Monitoring/DeliveryProbe.js"
import * as StandaloneStatus from "../Monitoring/StandaloneStatus.js"
import { Admission, MAX_WAITING } from "./Admission.js"
import type { Dispatcher } from "./Dispatcher.js"
import { drain } from "./Drain.js"
import type { ServiceRuntime } from "./ServiceRuntime.js"
import type { RunningService, WorkerRuntime } from "./WorkerRuntime.js"

/** With `maxWaiting`, the broker may send this many more, so that their callers learn at once that there is no room. */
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

const startConsumers = (
  admission: Admission,
  probe: DeliveryProbe,
  consumers: Consumers
): Effect.Effect<void, BusError, Scope.Scope> =>
  Effect.gen(function* () {
    const { connection, dispatcher: { routes } } = admission.runtime
    const { role } = connection.settings
    const service = routes.service.name
    for (const method of routes.notifications) {
      const address = Address.notification(role, method)
      const consumer = yield* connection.consume(address, {}, (message) => admission.onNotification(message))
      consumers.notifications.set(method, consumer)
    }
    if (!routes.takesCalls) return
    yield* connection.consume(
      controlAddress(role, service),
      {},
      (message) => isProbe(message) || admission.onControl(message)
    ).pipe(Effect.catchIf(
      (error) => error.reason === "Refused",
      (error) => Effect.logWarning(`${error.message}. Calls to ${service} cannot be cancelled, and streams will break.`)
    ))
    consumers.calls.push(yield* connection.consume(
      Address.request(role, service),
      { group: WORKER_GROUP, isReliable: true },
      (message) => probe.onRequest(message) || admission.onRequest(message)
    ))
  })

/**
 * A service has a connection to itself because the broker's window is per connection: one service's held-back acks
 * must not keep the calls of another, which it may be waiting for, from arriving. Its death is reported on its own too.
 */
export const serve = (
  dispatcher: Dispatcher,
  worker: WorkerRuntime,
  options: ServerOptions
): Effect.Effect<void, BusError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { driver } = yield* currentConnection
    const { service, takesCalls } = dispatcher.routes
    const queue = yield* Effect.acquireRelease(
      Effect.sync(() => worker.limiter.open(options.concurrency, takesCalls)),
      (queue) => Effect.sync(() => worker.limiter.close(queue))
    )
    const name = randomId()
    const connection = yield* driver.connect({
      window: queue.limit + (options.maxWaiting === undefined ? 0 : options.maxWaiting + REFUSAL_ROOM),
      peer: takesCalls ? { service: service.name, name } : undefined,
      isGroupMember: true
    })
    const runtime: ServiceRuntime = { connection, dispatcher, queue, name }
    const admission = new Admission(runtime, options.maxWaiting ?? MAX_WAITING)
    const probe = new DeliveryProbe(admission, () => running.isReady() && running.takesCalls())

    // Forked before the drain is added, so that the consumers outlast it.
    const consuming = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const consumers: Consumers = { calls: [], notifications: new Map() }
    const all = (): Array<Consumer> => [...consumers.calls, ...consumers.notifications.values()]
    let isServing = false
    let isAcceptingCalls = takesCalls
    const stopKind = (kind: "calls" | "notifications"): Effect.Effect<void> => {
      if (kind === "calls") isAcceptingCalls = false
      return connection.leave([...consumers[kind].values()])
    }
    const stopMethods = (keys: ReadonlyArray<string>): Effect.Effect<void> => {
      const { stopped } = admission
      for (const key of keys) stopped.names.add(`${service.name}.${key}`)
      const unwanted = [...consumers.notifications].filter(([name]) => stopped.covers(name)).map(([, each]) => each)
      return Effect.zipRight(connection.leave(unwanted), stopped.coversCalls ? stopKind("calls") : Effect.void)
    }
    const running: RunningService = {
      service,
      takesCalls: () => isServing && isAcceptingCalls,
      isReady: () => isServing && connection.isOnline && all().every((consumer) => consumer.isActive()),
      checkDelivery: (hasForeignWorkers) => probe.run(hasForeignWorkers),
      stopAccepting: (which) => Effect.suspend(() => typeof which === "string" ? stopKind(which) : stopMethods(which)),
      drain: Effect.uninterruptible(yield* Effect.cached(Effect.suspend(() => {
        isServing = false
        const caughtUp = consumers.calls.length > 0 ? connection.caughtUp : Effect.void
        return drain(admission, Effect.zipRight(connection.leave(all()), caughtUp), worker.graceMillis)
      })))
    }
    yield* Effect.acquireRelease(
      Effect.sync(() => worker.services.add(running)),
      () => Effect.ensuring(running.drain, Effect.sync(() => worker.services.delete(running)))
    )
    yield* Scope.extend(startConsumers(admission, probe, consumers), consuming)
    isServing = true
    yield* StandaloneStatus.report(running, worker.limiter, worker.isImplicit)
  })

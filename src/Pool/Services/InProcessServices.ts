/** Runs the built-in services that live in the pool's own process. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { parallel, sequential } from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { hostname } from "node:os"
import type { Bus } from "../../Bus/Bus.js"
import * as OtherBuses from "../../Worker/internal/OtherBuses.js"
import { undelivered } from "../../Worker/Monitoring/Introspection.js"
import { InPool } from "../../Worker/Monitoring/StandaloneStatus.js"
import { CurrentWorker, type RunningService, type WorkerRuntime } from "../../Worker/Serving/WorkerRuntime.js"
import * as Worker from "../../Worker/Worker.js"
import { configProvider } from "../Child/WorkerConfigProvider.js"
import * as PoolConfig from "../Config/PoolConfig.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import { PoolError } from "../PoolError.js"
import type { WorkerControl } from "../Process/WorkerManager.js"
import * as BuiltInWorkers from "./BuiltInWorkers.js"
import type { OwnServices } from "./Metrics/MetricsCollector.js"
import { PoolApi, type PoolProcess } from "./PoolApi.js"
import { foreignServices } from "./Registry/Client/ServiceDiscovery.js"
import * as StatusTable from "./Registry/StatusTable.js"

export interface InProcessServices extends OwnServices {
  /** Fails if one of them does. */
  readonly join: Effect.Effect<void, PoolError>
}

const GRACE_PERIOD = "2 seconds"

/** The longest that they hold up a pool's stop, whatever has become of the broker. */
const STOP_TIME = "1 second"

const timeLimitedScope = Effect.acquireRelease(Scope.make(), (scope) =>
  Effect.flatMap(
    Effect.forkDaemon(Scope.close(scope, Exit.void)),
    (closing) => Effect.timeoutOption(Effect.interruptible(Fiber.await(closing)), STOP_TIME)
  ))

/** Returns once they all serve. They stop with the scope. The pool can do without one that its config does not name. */
export const start = (
  config: PoolConfig.PoolConfig,
  control: WorkerControl,
  loaders: BuiltInWorkers.Loaders = BuiltInWorkers.loaders
): Effect.Effect<InProcessServices, PoolError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const scope = yield* timeLimitedScope
    // In this order, so that the table closes after the services that write to it.
    const tableScope = yield* Scope.fork(scope, sequential)
    const servicesScope = yield* Scope.fork(scope, parallel)

    const runtimes: Array<WorkerRuntime> = []
    const running = (): Array<RunningService> => runtimes.flatMap(({ services }) => [...services])
    const noteRuntime = Layer.effectDiscard(
      Effect.map(Effect.serviceOption(CurrentWorker), Option.map((runtime) => runtimes.push(runtime)))
    )
    let table: StatusTable.StatusTable | undefined
    const poolProcess: PoolProcess = {
      ...control,
      statusTable: yield* StatusTable.join.pipe(
        Effect.map((joined) => table = joined),
        Scope.extend(tableScope),
        Effect.provide(yield* Effect.context<Bus>()),
        Effect.cached
      ),
      served: () => running().filter((each) => each.takesCalls()).map(({ service }) => service.name),
      started: Effect.unsafeMakeLatch()
    }
    const place = { host: hostname(), pool: config.pool.pool_id, pid: process.pid }
    const folders = { configDir: config.folder, stateDir: PoolFolders.state() }

    const startOne = Effect.fnUntraced(function* ({ name, spec }: PoolConfig.InPoolService) {
      const worker = spec?.name ?? name
      const ready = yield* Deferred.make<void>()
      const { default: layer } = yield* Effect.promise(loaders[name])
      const fiber = yield* Worker.run(Layer.merge(layer, noteRuntime), {
        concurrency: spec?.concurrency,
        gracePeriod: GRACE_PERIOD,
        onReady: Effect.asVoid(Deferred.succeed(ready, undefined))
      }).pipe(
        Effect.provideService(PoolApi, { ...place, ...folders, worker, poolProcess }),
        Effect.provideService(InPool, true),
        Effect.withConfigProvider(configProvider(spec ?? {})),
        Effect.catchAllCause((cause) =>
          new PoolError({ message: `The ${worker} service failed: ${String(Cause.squash(cause))}` })),
        Effect.catchIf(
          () => spec === undefined,
          ({ message }) => Effect.logError(`${message}. The pool goes on without it.`)
        ),
        Effect.forkIn(servicesScope)
      )
      yield* Effect.raceFirst(Deferred.await(ready), Fiber.join(fiber))
      return fiber
    })
    const fibers = yield* Effect.forEach(PoolConfig.inPoolServices(config), startOne, { concurrency: "unbounded" })
    yield* poolProcess.started.open
    return {
      join: Effect.forEach(fibers, Fiber.join, { concurrency: "unbounded", discard: true }),
      // Any pool may serve these, Perl's too, so they all count as foreign.
      checkDelivery: Effect.suspend(() => undelivered(running(), poolProcess.served())),
      foreign: () => foreignServices([...table ?? []].map(([, status]) => status))
    }
  }).pipe(Effect.provideService(OtherBuses.OtherBuses, OtherBuses.fromConfig(config.folder, config.bus)))

/** The built-in services that run in the pool's own process. */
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
import type { Bus } from "../../Bus/BusService.js"
import * as OtherBuses from "../../Worker/internal/OtherBuses.js"
import { InPool } from "../../Worker/Monitoring/StandaloneStatus.js"
import { CurrentWorker, type WorkerRuntime } from "../../Worker/Serving/WorkerRuntime.js"
import * as Worker from "../../Worker/Worker.js"
import { configProvider, WorkerIdentity } from "../Child/WorkerConfigProvider.js"
import type { PoolConfig, WorkerSpec } from "../Config/PoolConfig.js"
import { PoolError } from "../PoolError.js"
import type { BuiltIn } from "./BuiltInWorkers.js"
import type { PoolApi } from "./PoolApi.js"
import * as StatusTable from "./Registry/StatusTable.js"

interface Resident {
  readonly builtIn: Extract<BuiltIn, { runs: "pool" }>
  readonly spec: WorkerSpec | undefined
}

export const select = ({ pool }: PoolConfig, builtIns: ReadonlyArray<BuiltIn>): ReadonlyArray<Resident> =>
  builtIns.flatMap((builtIn) => {
    const spec = pool.workers.find(({ module, name }) => builtIn.names.includes(module ?? name))
    return builtIn.runs === "pool" && spec?.worker_count !== 0 ? [{ builtIn, spec }] : []
  })

const GRACE_PERIOD = "2 seconds"

/** The longest that they hold up a pool's stop, whatever has become of the broker. */
const STOP_TIME = "1 second"

const scopeWithin = Effect.acquireRelease(Scope.make(), (scope) =>
  Effect.flatMap(
    Effect.forkDaemon(Scope.close(scope, Exit.void)),
    (closing) => Effect.timeoutOption(Effect.interruptible(Fiber.await(closing)), STOP_TIME)
  ))

/**
 * Returns once they all serve, with an effect that fails if one of them does. They stop with the scope. The pool can
 * do without one that its config does not name.
 */
export const start = (config: PoolConfig, builtIns: ReadonlyArray<BuiltIn>): Effect.Effect<
  Effect.Effect<void, PoolError>,
  PoolError,
  Bus | PoolApi | Scope.Scope
> =>
  Effect.gen(function* () {
    const hosts: Array<WorkerRuntime> = []
    const fleet = yield* Scope.extend(
      StatusTable.make(() => hosts.flatMap(({ services }) => [...services])),
      yield* Effect.scopeWith((scope) => Scope.fork(scope, sequential))
    )
    const together = yield* Effect.scopeWith((scope) => Scope.fork(scope, parallel))
    const noteHost = Layer.effectDiscard(
      Effect.map(Effect.serviceOption(CurrentWorker), Option.map((host) => hosts.push(host)))
    )

    const fibers = yield* Effect.forEach(
      select(config, builtIns),
      Effect.fnUntraced(function* ({ builtIn, spec }) {
        const worker = spec?.name ?? builtIn.names[0]
        const ready = yield* Deferred.make<void>()
        const { default: layer } = yield* Effect.promise(builtIn.load)
        const fiber = yield* Worker.run(Layer.merge(layer, noteHost), {
          concurrency: spec?.concurrency,
          gracePeriod: GRACE_PERIOD,
          onReady: Effect.asVoid(Deferred.succeed(ready, undefined))
        }).pipe(
          Effect.provideService(WorkerIdentity, { host: hostname(), pool: config.pool.pool_id, worker, pid: process.pid }),
          Effect.provideService(StatusTable.StatusTable, fleet),
          Effect.provideService(InPool, true),
          Effect.withConfigProvider(configProvider(spec ?? {})),
          Effect.catchAllCause((cause) =>
            new PoolError({ message: `The ${worker} service failed: ${String(Cause.squash(cause))}` })
          ),
          Effect.catchIf(
            () => spec === undefined,
            ({ message }) => Effect.logError(`${message}. The pool goes on without it.`)
          ),
          Effect.forkIn(together)
        )
        yield* Effect.raceFirst(Deferred.await(ready), Fiber.join(fiber))
        return fiber
      }),
      { concurrency: "unbounded" }
    )
    yield* fleet.started.open
    return Effect.forEach(fibers, Fiber.join, { concurrency: "unbounded", discard: true })
  }).pipe(
    Effect.provideService(OtherBuses.OtherBuses, OtherBuses.fromConfig(config.folder, config.bus)),
    (residents) => Effect.flatMap(scopeWithin, (scope) => Scope.extend(residents, scope))
  )

/** The built-in services that run in the pool's own process. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { hostname } from "node:os"
import type { Bus } from "../Bus/BusService.js"
import * as BusGroup from "../Worker/BusGroup.js"
import * as Worker from "../Worker/Worker.js"
import type { BuiltIn } from "./BuiltIns.js"
import { configProvider, Identity } from "./Identity.js"
import type { PoolConfig, WorkerSpec } from "./PoolConfig.js"
import { PoolError } from "./PoolError.js"
import type { Supervision } from "./Supervision.js"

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

/** Returns once they all serve, with an effect that fails if one of them does. They stop with the scope. */
export const start = (config: PoolConfig, builtIns: ReadonlyArray<BuiltIn>): Effect.Effect<
  Effect.Effect<void, PoolError>,
  PoolError,
  Bus | Supervision | Scope.Scope
> =>
  Effect.forEach(select(config, builtIns), Effect.fnUntraced(function* ({ builtIn, spec }) {
    const worker = spec?.name ?? builtIn.names[0]
    const ready = yield* Deferred.make<void>()
    const { default: layer } = yield* Effect.promise(builtIn.load)
    const fiber = yield* Worker.run(layer, {
      concurrency: spec?.concurrency,
      gracePeriod: GRACE_PERIOD,
      onReady: Effect.asVoid(Deferred.succeed(ready, undefined))
    }).pipe(
      Effect.provideService(Identity, { host: hostname(), pool: config.pool.pool_id, worker, pid: process.pid }),
      Effect.provideService(BusGroup.BusGroup, BusGroup.fromConfig(config.folder, config.bus)),
      Effect.withConfigProvider(configProvider(spec ?? {})),
      Effect.catchAllCause((cause) => new PoolError({ message: `The ${worker} service failed: ${String(Cause.squash(cause))}` })),
      Effect.forkScoped
    )
    yield* Effect.raceFirst(Deferred.await(ready), Fiber.join(fiber))
    return fiber
  })).pipe(Effect.map((fibers) => Effect.forEach(fibers, Fiber.join, { concurrency: "unbounded", discard: true })))

/** Runs a pool's workers, and takes the requests to reload or restart them one at a time. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Queue from "effect/Queue"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { dirname } from "node:path"
import type { Bus } from "../../Bus/BusService.js"
import * as GatewayTokenAudit from "../Config/GatewayTokenAudit.js"
import * as PoolConfig from "../Config/PoolConfig.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import * as Release from "../Deploy/Release.js"
import { PoolError } from "../PoolError.js"
import { CurrentPorts, SharedPorts } from "../Ports/SharedPorts.js"
import * as InProcessServices from "../Services/InProcessServices.js"
import { type Progress, type RolloutOptions, PoolApi } from "../Services/PoolApi.js"
import * as Arbiter from "./Arbiter.js"
import * as DroppedRequestTotals from "./DroppedRequestTotals.js"
import * as FileWatcher from "./FileWatcher.js"
import * as LaunchSpecs from "./LaunchSpecs.js"
import * as Rollout from "./Rollout.js"

export interface Options extends LaunchSpecs.Options {
  readonly config: PoolConfig.PoolConfig
  readonly recipes: ReadonlyArray<Arbiter.LaunchSpec>
  readonly foreground: boolean
  readonly watch: boolean
  readonly hangUps: Queue.Dequeue<void>
  readonly onCreated: (service: PoolApi["Type"]) => void
  /** Told of the config that a reload has put in force. */
  readonly onConfig: (config: PoolConfig.PoolConfig) => void
  readonly onReady: (service: PoolApi["Type"]) => Effect.Effect<void>
}

export const describe = ({ done, pid, replaces, total, worker }: Progress): string =>
  `[${done}/${total}] ${worker}: pid ${pid} is ready${replaces === undefined ? "" : `, in place of ${replaces}`}`

const fingerprint = (value: unknown): string =>
  JSON.stringify(value, function (this: Record<string, unknown>, key, shown: unknown) {
    const raw = this[key]
    return Redacted.isRedacted(raw) ? Redacted.value(raw) : shown
  })

/** What the pool's own process takes from the config, once. */
const fixedParts = (config: PoolConfig.PoolConfig, { builtIns }: Options): Record<string, unknown> => ({
  "the embedded broker": config.brokers,
  "its own connection to the bus": config.bus,
  "its own log level": config.pool.log_level,
  "/metrics and /health": [config.pool.metrics_addr, config.pool.metrics_port],
  "the services in its own process": InProcessServices.select(config, builtIns).map(({ spec }) => spec)
})

/** The config folder, and the project of each worker's file. */
const sourceFolders = (config: PoolConfig.PoolConfig, { builtIns }: Options): Effect.Effect<ReadonlyArray<string>> =>
  Effect.allSuccesses(config.pool.workers.map((worker) => Release.sourceOf(config.folder, worker, builtIns))).pipe(
    Effect.map((sources) => sources.flatMap((source) => source._tag === "File" ? [dirname(source.path)] : [])),
    Effect.map((folders) => [config.folder, ...folders.map((at) => InstalledPackages.above(at, "package.json") ?? at)])
  )

const warn = ({ onWarning }: RolloutOptions, text: string): Effect.Effect<void> =>
  Effect.zipRight(Effect.logWarning(text), onWarning?.(text) ?? Effect.void)

/** Tells what the retired processes have given up, also where the rollout fails part of the way. */
const withLosses = <E>(rollout: Effect.Effect<void, E>, options: RolloutOptions): Effect.Effect<void, E> =>
  Effect.suspend(() => {
    const losses = DroppedRequestTotals.fromNow()
    const tell = (): Effect.Effect<unknown> => Effect.forEach(DroppedRequestTotals.describe(losses()), (text) => warn(options, text))
    return Effect.tapBoth(rollout, { onSuccess: tell, onFailure: tell })
  })

/** Never succeeds. The workers drain when the scope closes. */
export const run = (options: Options): Effect.Effect<never, PoolError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const poolId = options.config.pool.pool_id
    const ports = new SharedPorts()
    const arbiter = yield* Effect.provideService(Arbiter.make, CurrentPorts, ports)
    const turn = yield* Effect.makeSemaphore(0)
    const rollouts = yield* FiberSet.make<void, PoolError>()
    const runtime = yield* Effect.runtime()
    let config = options.config

    /** A rollout belongs to the pool: it goes on when whoever asked for it has left, and ends when the pool does. */
    const inTurn = (rollout: Effect.Effect<void, PoolError>): Effect.Effect<void, PoolError> =>
      Effect.flatMap(
        FiberSet.run(
          rollouts,
          Effect.interruptible(rollout.pipe(
            turn.withPermits(1),
            Effect.tapError(({ message }) => Effect.logError(message)),
            Effect.provide(runtime)
          ))
        ),
        Fiber.join
      )

    const reload = Effect.fnUntraced(function* (rollout: RolloutOptions = {}) {
      yield* Effect.logInfo(`Pool ${poolId} is reloading`)
      const choice = { poolId, configDir: Release.configFolder(options.origin) }
      const { moveLog, next, recipes } = yield* Effect.bindTo(PoolConfig.select(choice), "next").pipe(
        Effect.bind("recipes", ({ next }) => LaunchSpecs.make(next, options)),
        Effect.bind("moveLog", ({ next }) => options.output.prepareOwn(next.pool.log_file)),
        Effect.mapError(({ message }) => new PoolError({ message: `${Rollout.UNCHANGED} ${message}` }))
      )
      const before = fixedParts(options.config, options)
      for (const [part, value] of Object.entries(fixedParts(next, options))) {
        if (fingerprint(value) === fingerprint(before[part])) continue
        yield* warn(rollout, `The pool applies new settings for ${part} only at a restart`)
      }
      for (const text of yield* GatewayTokenAudit.warnings(next.folder, poolId)) yield* warn(rollout, text)
      const onCommit = Effect.zipRight(moveLog, Effect.sync(() => options.onConfig(config = next)))
      yield* withLosses(Rollout.reload(arbiter, recipes, { ...rollout, onCommit }), rollout)
      yield* Effect.logInfo(`Pool ${poolId} reloaded`)
    })

    const service = PoolApi.of({
      children: arbiter.children,
      changes: arbiter.changes,
      reload: (rollout) => inTurn(reload(rollout)),
      restart: (rollout = {}) => inTurn(withLosses(Rollout.restart(arbiter, rollout), rollout))
    })
    options.onCreated(service)

    // They see the workers come, and go.
    const residents = yield* Effect.provideService(InProcessServices.start(config, options.builtIns), PoolApi, service)
    yield* Effect.addFinalizer(() =>
      Effect.all([Effect.sync(() => ports.close()), FiberSet.clear(rollouts), arbiter.drain])
    )

    const watch = options.watch ? yield* FileWatcher.make(Effect.suspend(() => sourceFolders(config, options))) : undefined
    const processes = options.recipes.reduce((sum, { count }) => sum + count, 0)
    yield* Rollout.start(arbiter, options.recipes).pipe(
      Effect.zipRight(
        Effect.logInfo(`Pool ${poolId} is ready, with ${processes} worker process${processes === 1 ? "" : "es"}`)
      ),
      // Whoever watches is about to mend the code.
      Effect.catchIf(() => options.watch && options.foreground, () => Effect.logWarning("Waiting for a change"))
    )
    yield* turn.release(1)
    yield* options.onReady(service)

    const tryReload = Effect.ignore(service.reload())
    const recycle = Effect.orElse(inTurn(Rollout.recycle(arbiter)), () => Effect.sleep("30 seconds"))
    const duties = [
      Effect.zipRight(Queue.take(options.hangUps), tryReload),
      Effect.delay(recycle, "1 second"),
      watch ? Effect.all([watch.next, tryReload, watch.rescan]) : Effect.never
    ]
    yield* Effect.all([residents, ...duties.map(Effect.forever)], { concurrency: "unbounded" })
    return yield* Effect.never
  })

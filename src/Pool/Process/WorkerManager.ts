/** Runs a pool's workers, and takes the requests to reload or restart them one at a time. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Queue from "effect/Queue"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { dirname } from "node:path"
import * as GatewayTokenAudit from "../Config/GatewayTokenAudit.js"
import * as PoolConfig from "../Config/PoolConfig.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import * as Release from "../Deploy/Release.js"
import { PoolError } from "../PoolError.js"
import * as Arbiter from "./Arbiter.js"
import * as DroppedRequestTotals from "./DroppedRequestTotals.js"
import * as FileWatcher from "./FileWatcher.js"
import * as LaunchSpecs from "./LaunchSpecs.js"
import * as Rollout from "./Rollout.js"

export interface Options extends LaunchSpecs.Options {
  readonly config: PoolConfig.PoolConfig
  readonly specs: ReadonlyArray<Arbiter.LaunchSpec>
  readonly foreground: boolean
  readonly watch: boolean
  /** Each item asks for a reload. */
  readonly hangUps: Queue.Dequeue<void>
  /** Called with the config that a reload has put in force. */
  readonly onConfig: (config: PoolConfig.PoolConfig) => void
}

/** What the control socket and the built-in services can do with a pool's workers. */
export interface WorkerControl extends Pick<Arbiter.Arbiter, "children" | "changes"> {
  /** Replaces the processes of one worker, or of all, in turn. It ends at the first that fails to boot. */
  readonly restart: (options?: Rollout.RestartOptions) => Effect.Effect<void, PoolError>
  /** Reads the config files again, and replaces every process. */
  readonly reload: (options?: Rollout.RolloutOptions) => Effect.Effect<void, PoolError>
}

export interface WorkerManager {
  /** A reload or a restart waits until `start` has ended. */
  readonly control: WorkerControl
  /**
   * Starts the workers, which drain when the scope closes. It succeeds once they are ready, with the loop that reloads
   * on a HUP or a changed file, and replaces processes that have grown too large.
   */
  readonly start: Effect.Effect<Effect.Effect<never>, PoolError, Scope.Scope>
}

const fingerprint = (value: unknown): string =>
  JSON.stringify(value, function (this: Record<string, unknown>, key, shown: unknown) {
    const raw = this[key]
    return Redacted.isRedacted(raw) ? Redacted.value(raw) : shown
  })

/** The settings that the pool's own process reads only at its start. */
const fixedParts = (config: PoolConfig.PoolConfig): Record<string, unknown> => ({
  "the embedded broker": config.brokers,
  "its own connection to the bus": config.bus,
  "its own log level": config.pool.log_level,
  "/metrics and /health": [config.pool.metrics_addr, config.pool.metrics_port],
  "the services in its own process": PoolConfig.inPoolServices(config)
})

/** The config folder, and the project of each worker's file. */
const sourceFolders = (config: PoolConfig.PoolConfig): Effect.Effect<ReadonlyArray<string>> =>
  Effect.allSuccesses(config.pool.workers.map((worker) => Release.sourceOf(config.folder, worker))).pipe(
    Effect.map((sources) => sources.flatMap((source) => source._tag === "File" ? [dirname(source.path)] : [])),
    Effect.map((folders) => [config.folder, ...folders.map((at) => InstalledPackages.above(at, "package.json") ?? at)])
  )

const warn = ({ onProgress }: Rollout.RolloutOptions, text: string): Effect.Effect<void> =>
  Effect.zipRight(Effect.logWarning(text), onProgress?.(text) ?? Effect.void)

/** Warns of the requests that the retired processes dropped, also where the rollout fails part of the way. */
const reportingLosses = <E>(rollout: Effect.Effect<void, E>, options: Rollout.RolloutOptions): Effect.Effect<void, E> =>
  Effect.suspend(() => {
    const losses = DroppedRequestTotals.fromNow()
    const report = (): Effect.Effect<unknown> => Effect.forEach(losses(), (text) => warn(options, text))
    return Effect.tapBoth(rollout, { onSuccess: report, onFailure: report })
  })

export const make = (options: Options): Effect.Effect<WorkerManager, never, Scope.Scope> =>
  Effect.gen(function* () {
    const poolId = options.config.pool.pool_id
    const arbiter = yield* Arbiter.make
    const mutex = yield* Effect.makeSemaphore(0)
    const rollouts = yield* FiberSet.make<void, PoolError>()
    const runtime = yield* Effect.runtime()
    let config = options.config

    /** A rollout belongs to the pool: it goes on when whoever asked for it has left, and ends when the pool does. */
    const enqueue = (rollout: Effect.Effect<void, PoolError>): Effect.Effect<void, PoolError> =>
      rollout.pipe(
        mutex.withPermits(1),
        Effect.tapError(({ message }) => Effect.logError(message)),
        Effect.provide(runtime),
        Effect.interruptible,
        FiberSet.run(rollouts),
        Effect.flatMap(Fiber.join)
      )

    const reload = Effect.fnUntraced(function* (rollout: Rollout.RolloutOptions = {}) {
      yield* Effect.logInfo(`Pool ${poolId} is reloading`)
      const choice = { poolId, configDir: Release.configFolder(options.origin) }
      const { moveLog, next, specs } = yield* Effect.bindTo(PoolConfig.select(choice), "next").pipe(
        Effect.bind("specs", ({ next }) => LaunchSpecs.make(next, options)),
        Effect.bind("moveLog", ({ next }) => options.output.prepareOwn(next.pool.log_file)),
        Effect.mapError(({ message }) => new PoolError({ message: `${Rollout.UNCHANGED} ${message}` }))
      )
      const before = fixedParts(options.config)
      for (const [part, value] of Object.entries(fixedParts(next))) {
        if (fingerprint(value) === fingerprint(before[part])) continue
        yield* warn(rollout, `The pool applies new settings for ${part} only at a restart`)
      }
      for (const text of yield* GatewayTokenAudit.warnings(next.folder, poolId)) yield* warn(rollout, text)
      const onCommit = Effect.zipRight(moveLog, Effect.sync(() => options.onConfig(config = next)))
      yield* reportingLosses(Rollout.reload(arbiter, specs, { ...rollout, onCommit }), rollout)
      yield* Effect.logInfo(`Pool ${poolId} reloaded`)
    })

    const control: WorkerControl = {
      children: arbiter.children,
      changes: arbiter.changes,
      reload: (rollout) => enqueue(reload(rollout)),
      restart: (rollout = {}) => enqueue(reportingLosses(Rollout.restart(arbiter, rollout), rollout))
    }

    const start = Effect.gen(function* () {
      yield* Effect.addFinalizer(() =>
        Effect.all([Effect.sync(() => options.ports.close()), FiberSet.clear(rollouts), arbiter.drain]))
      const watcher = options.watch ? yield* FileWatcher.make(Effect.suspend(() => sourceFolders(config))) : undefined
      const count = options.specs.reduce((sum, { count }) => sum + count, 0)
      yield* Rollout.start(arbiter, options.specs).pipe(
        Effect.zipRight(Effect.logInfo(`Pool ${poolId} is ready, with ${count} worker process${count === 1 ? "" : "es"}`)),
        // Whoever watches is about to mend the code.
        Effect.catchIf(() => options.watch && options.foreground, () => Effect.logWarning("Waiting for a change"))
      )
      yield* mutex.release(1)

      const tryReload = Effect.ignore(control.reload())
      const recycle = Effect.orElse(enqueue(Rollout.recycle(arbiter)), () => Effect.sleep("30 seconds"))
      const keepSpares = Effect.map(arbiter.slots, (slots) =>
        options.spares.keep(slots.flatMap(({ spec }) => spec.spare?.() ?? [])))
      yield* Effect.addFinalizer(() => Effect.sync(() => options.spares.keep([])))
      const loops = [
        Effect.zipRight(Queue.take(options.hangUps), tryReload),
        Effect.delay(recycle, "1 second"),
        watcher ? Effect.all([keepSpares, watcher.next, tryReload, watcher.rescan]) : Effect.never
      ]
      return Effect.zipRight(Effect.all(loops.map(Effect.forever), { concurrency: "unbounded" }), Effect.never)
    })
    return { control, start }
  })

/** A pool from its start to its stop. What it acquires first it releases last: lock, logs, broker, bus, workers. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Bus from "../Bus/Bus.js"
import type { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import * as MqttBus from "../Bus/MqttBus.js"
import * as LogSinks from "../Worker/LogSinks.js"
import * as Account from "./Account.js"
import * as Brokers from "./Brokers.js"
import * as BuiltIns from "./BuiltIns.js"
import * as ChildProcess from "./ChildProcess.js"
import * as Control from "./Control.js"
import * as Folders from "./Folders.js"
import * as Output from "./Output.js"
import * as PoolConfig from "./PoolConfig.js"
import { PoolError } from "./PoolError.js"
import * as Recipes from "./Recipes.js"
import { Collector, CurrentCollector } from "./Services/Metrics/Collector.js"
import * as Health from "./Services/Metrics/Health.js"
import * as Signals from "./Signals.js"
import type { Supervision } from "./Supervision.js"
import * as Supervisor from "./Supervisor.js"

/** Plain JSON without secrets, since a daemon gets it as an argument. */
export interface Options extends Account.Account {
  readonly poolId: string
  readonly configDir: string
  readonly foreground: boolean
  readonly debug: boolean
  readonly json: boolean
  readonly watch: boolean
}

export interface Hooks {
  readonly onReady?: ((status: Control.Status) => void) | undefined
  readonly builtIns?: ReadonlyArray<BuiltIns.BuiltIn> | undefined
}

const alreadyRunning = (poolId: string): Effect.Effect<never, PoolError> =>
  Effect.flatMap(Control.request(poolId, "status"), (other) => {
    const which = other ? ` (pid ${other.pid}, config in ${other.configDir})` : ""
    return new PoolError({ message: `The pool ${poolId} is already ${other?.state ?? "running"}${which}` })
  })

const logEnd = (poolId: string, cause: Cause.Cause<PoolError>): Effect.Effect<void> => {
  const [error] = Cause.failures(cause)
  return Effect.logFatal(`Pool ${poolId} ended: ${error?.message ?? Cause.pretty(cause)}`)
}

export const run = (options: Options, hooks: Hooks = {}): Effect.Effect<void, PoolError | ConfigFileError> =>
  Effect.gen(function* () {
    const { configDir, debug, foreground, group, json, poolId, user } = options
    const startedAt = Date.now()
    const logDir = foreground ? undefined : Folders.logs(poolId)
    const stopAsked = yield* Deferred.make<void>()
    const hangUps = yield* Queue.dropping<void>(1)
    const started = yield* Deferred.make<Supervision["Type"]>()
    let supervision: Supervision["Type"] | undefined
    let state: Control.Status["state"] = "starting"
    let isOnline = (): boolean => false
    const collector = new Collector()

    const stop = (): void => {
      state = "stopping"
      Deferred.unsafeDone(stopAsked, Effect.void)
    }
    const flags = { debug, json, user, group }
    const status = Effect.map(Effect.suspend(() => supervision?.children ?? Effect.succeed([])), (children) => ({
      pool: poolId,
      pid: process.pid,
      state,
      startedAt,
      configDir,
      logDir,
      flags,
      children
    }))

    yield* Signals.onStop(stop, ChildProcess.killAll)
    yield* Signals.onHangUp(() => Queue.unsafeOffer(hangUps, undefined), stop)
    // Out of habit, logrotate scripts send these. One would open Node's debugger, and the other end the pool.
    yield* Effect.forEach(["SIGUSR1", "SIGUSR2"] as const, (signal) => Signals.on(signal, () => {}))

    const claim = yield* Effect.either(Control.serve(poolId, {
      status,
      problems: Health.check(status, () => isOnline(), collector),
      stop: Effect.sync(stop),
      reload: (progress) =>
        Effect.flatMap(Deferred.await(started), ({ reload }) => reload({
          onProgress: (step) => Effect.sync(() => progress(Supervisor.describe(step))),
          onWarning: (text) => Effect.sync(() => progress(text))
        })).pipe(Effect.raceFirst(
          Effect.zipRight(Deferred.await(stopAsked), new PoolError({ message: `The pool ${poolId} is stopping` }))
        ))
    }))
    // A container may have nowhere to write, and needs only signals.
    if (claim._tag === "Left" && !foreground) return yield* claim.left
    if (claim._tag === "Right" && !claim.right) return yield* alreadyRunning(poolId)

    yield* Account.become(options, logDir)
    const config = yield* PoolConfig.select(options)
    const level = Recipes.withDebug(config.pool, debug).log_level
    const output = yield* Output.make({ poolId, logDir, json, level, logFile: config.pool.log_file })
    const builtIns = hooks.builtIns ?? BuiltIns.all
    const recipes = yield* Recipes.make(config, { builtIns, debug, output })

    const serve: Effect.Effect<never, PoolError, Scope.Scope> = Effect.gen(function* () {
      if (claim._tag === "Left") yield* Effect.logWarning(`Only signals will reach the pool. ${claim.left.message}`)
      const { metrics_addr: host, metrics_port: port } = config.pool
      if (port !== undefined) {
        const Server = yield* Effect.promise(() => import("./Services/Metrics/Server.js"))
        yield* Server.start({ host, port, status, isOnline: () => isOnline(), collector })
      }
      for (const listener of yield* Brokers.start(config.brokers)) yield* Effect.logInfo(Brokers.describe(listener))
      yield* Effect.logInfo(`Pool ${poolId} connects to the bus ${config.bus.id}`)
      const connection = yield* LogSinks.bus({ service: "pool", pool: poolId, level }).pipe(
        Layer.provideMerge(Bus.layer(config.bus)),
        Layer.toRuntime,
        Effect.mapError(({ message }) => new PoolError({ message }))
      )
      const bus = yield* Effect.provide(MqttBus.connection, connection)
      isOnline = () => bus.isOnline
      return yield* Effect.provide(
        Supervisor.run({
          ...options,
          builtIns,
          config,
          output,
          recipes,
          hangUps,
          onCreated: (service) => supervision = service,
          onReady: (service) => Effect.gen(function* () {
            if (state === "starting") state = "running"
            yield* Deferred.succeed(started, service)
            hooks.onReady?.(yield* status)
          })
        }).pipe(Effect.provideService(CurrentCollector, collector)),
        connection
      )
    })

    const announce = Effect.logInfo(
      `Pool ${poolId} is stopping${output.format === "pretty" ? "; Ctrl-C stops it at once" : ""}`
    )
    yield* Effect.raceFirst(serve, Effect.zipRight(Deferred.await(stopAsked), announce)).pipe(
      Effect.ensuring(Effect.sync(stop)),
      Effect.scoped,
      Effect.zipRight(Effect.logInfo(`Pool ${poolId} stopped`)),
      // In the foreground, the command prints the error.
      Effect.tapErrorCause((cause) => foreground ? Effect.void : logEnd(poolId, cause)),
      Effect.provide(output.logger)
    )
  }).pipe(Effect.scoped)

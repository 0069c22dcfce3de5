/** A pool from its start to its stop. What it acquires first it releases last: lock, logs, broker, bus, workers. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { resolve } from "node:path"
import * as Bus from "../Bus/Bus.js"
import type { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import * as MqttBus from "../Bus/Mqtt/MqttBus.js"
import * as Loggers from "../Worker/Logging/Loggers.js"
import * as GatewayTokenAudit from "./Config/GatewayTokenAudit.js"
import * as PoolConfig from "./Config/PoolConfig.js"
import * as PoolFolders from "./Config/PoolFolders.js"
import * as ControlClient from "./Control/ControlClient.js"
import type * as ControlProtocol from "./Control/ControlProtocol.js"
import * as ControlServer from "./Control/ControlServer.js"
import * as PoolProcessLookup from "./Control/PoolProcessLookup.js"
import * as Release from "./Deploy/Release.js"
import * as EmbeddedBrokers from "./EmbeddedBrokers.js"
import * as LogOutput from "./Logs/LogOutput.js"
import { PoolError } from "./PoolError.js"
import * as ChildProcess from "./Process/ChildProcess.js"
import * as DroppedRequestTotals from "./Process/DroppedRequestTotals.js"
import * as DropPrivileges from "./Process/DropPrivileges.js"
import * as LaunchSpecs from "./Process/LaunchSpecs.js"
import * as Signals from "./Process/Signals.js"
import * as Supervisor from "./Process/Supervisor.js"
import * as BuiltInWorkers from "./Services/BuiltInWorkers.js"
import { Collector, CurrentCollector } from "./Services/Metrics/Collector.js"
import * as HealthCheck from "./Services/Metrics/HealthCheck.js"
import type { PoolApi } from "./Services/PoolApi.js"

/** Plain JSON without secrets, since a daemon gets it as an argument. */
export interface Options extends DropPrivileges.Account {
  readonly poolId: string
  /** As it was given: a relative one moves with the working folder. */
  readonly configDir: string
  /** The path that `bkpr` was run by. */
  readonly launcher?: string | undefined
  readonly foreground: boolean
  readonly debug: boolean
  readonly json: boolean
  readonly watch: boolean
}

export interface Hooks {
  readonly onReady?: ((status: ControlProtocol.PoolStatus) => void) | undefined
  readonly builtIns?: ReadonlyArray<BuiltInWorkers.BuiltIn> | undefined
}

const alreadyRunning = (poolId: string, other: ControlProtocol.PoolStatus | undefined): PoolError => {
  const which = other ? ` (pid ${other.pid}, config in ${other.configDir})` : ""
  return new PoolError({ message: `The pool ${poolId} is already ${other?.state ?? "running"}${which}` })
}

/** The lock alone would let a second pool start while the first one's socket is missing. */
const becomePool = Effect.fnUntraced(function* ({ foreground, poolId }: Options, handlers: ControlServer.Handlers) {
  const status = ControlClient.request(poolId, "status")
  const other = PoolProcessLookup.find(poolId) === undefined ? undefined : yield* status
  if (other !== undefined) return yield* alreadyRunning(poolId, other)
  const control = yield* ControlServer.start(poolId, handlers)
  if (control === undefined) return yield* alreadyRunning(poolId, yield* status)
  const trouble = control.trouble()
  // A container may have nowhere to write, and needs only signals. A full disk may soon have room.
  if (trouble && !foreground && !trouble.isDiskFull) return yield* new PoolError({ message: trouble.message })
  return control
})

const abort = (): void => {
  ChildProcess.killAll()
  process.stderr.write("bkpr: Stopped at once. The requests that the workers held are not counted.\n")
}

const logEnd = (poolId: string, cause: Cause.Cause<PoolError>): Effect.Effect<void> => {
  const [error] = Cause.failures(cause)
  return Effect.logFatal(`Pool ${poolId} ended: ${error?.message ?? Cause.pretty(cause)}`)
}

export const run = (options: Options, hooks: Hooks = {}): Effect.Effect<void, PoolError | ConfigFileError> =>
  Effect.gen(function* () {
    const { debug, foreground, group, json, poolId, user } = options
    const startedAt = Date.now()
    const logDir = foreground ? undefined : PoolFolders.logs(poolId)
    const stopAsked = yield* Deferred.make<void>()
    const hangUps = yield* Queue.dropping<void>(1)
    const started = yield* Deferred.make<PoolApi["Type"]>()
    let supervision: PoolApi["Type"] | undefined
    let state: ControlProtocol.PoolStatus["state"] = "starting"
    let isOnline = (): boolean => false
    let configDir = resolve(options.configDir)
    let link: ControlProtocol.PoolStatus["link"]
    let warnings = (): ReadonlyArray<string> => []
    let losses: (() => DroppedRequestTotals.Losses) | undefined
    const collector = new Collector()

    const stop = (): void => {
      losses ??= DroppedRequestTotals.fromNow()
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
      link,
      warnings: warnings(),
      flags,
      children
    }))

    yield* Signals.onStop(stop, abort)
    yield* Signals.onHangUp(() => Queue.unsafeOffer(hangUps, undefined), stop)
    // Out of habit, logrotate scripts send these. One would open Node's debugger, and the other end the pool.
    yield* Effect.forEach(["SIGUSR1", "SIGUSR2"] as const, (signal) => Signals.on(signal, () => {}))

    const control = yield* becomePool(options, {
      status,
      problems: HealthCheck.check(status, () => isOnline(), collector),
      stop: Effect.sync(stop),
      reload: (progress) =>
        Effect.flatMap(Deferred.await(started), ({ reload }) => reload({
          onProgress: (step) => Effect.sync(() => progress(Supervisor.describe(step))),
          onWarning: (text) => Effect.sync(() => progress(text))
        })).pipe(Effect.raceFirst(
          Effect.zipRight(Deferred.await(stopAsked), new PoolError({ message: `The pool ${poolId} is stopping` }))
        ))
    })

    yield* DropPrivileges.become(options, logDir)
    const config = yield* PoolConfig.select(options)
    const level = LaunchSpecs.withDebug(config.pool, debug).log_level
    const output = yield* LogOutput.make({ poolId, logDir, json, level, logFile: config.pool.log_file })
    const builtIns = hooks.builtIns ?? BuiltInWorkers.all
    const origin = Release.originOf(config, options.configDir, options.launcher)
    const recipes = yield* LaunchSpecs.make(config, { builtIns, debug, origin, output })
    if (origin.workDir !== process.cwd()) link = { workDir: origin.workDir, configDir: origin.configDir }
    warnings = () => [...output.troubles(), control.trouble()?.message ?? []].flat()
    yield* Effect.forkScoped(Effect.provide(control.maintain, output.logger))

    const serve: Effect.Effect<never, PoolError, Scope.Scope> = Effect.gen(function* () {
      for (const text of yield* GatewayTokenAudit.warnings(configDir, poolId)) yield* Effect.logWarning(text)
      if (link) yield* Effect.logInfo(`Pool ${poolId} works in ${link.workDir}, and follows that link at each reload`)
      const { metrics_addr: host, metrics_port: port } = config.pool
      if (port !== undefined) {
        const Server = yield* Effect.promise(() => import("./Services/Metrics/MetricsServer.js"))
        yield* Server.start({ host, port, status, isOnline: () => isOnline(), collector })
      }
      for (const listener of yield* EmbeddedBrokers.start(config.brokers)) yield* Effect.logInfo(EmbeddedBrokers.describe(listener))
      yield* Effect.logInfo(`Pool ${poolId} connects to the bus ${config.bus.id}`)
      const connection = yield* Loggers.bus({ service: "pool", pool: poolId, level }).pipe(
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
          origin,
          output,
          recipes,
          hangUps,
          onCreated: (service) => supervision = service,
          onConfig: ({ folder }) => configDir = folder,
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
    const tellLosses = Effect.suspend(() =>
      Effect.forEach(losses ? DroppedRequestTotals.describe(losses()) : [], (text) =>
        Effect.zipRight(Effect.logWarning(text), Effect.sync(() => control.announce(text)))))
    yield* Effect.raceFirst(serve, Effect.zipRight(Deferred.await(stopAsked), announce)).pipe(
      Effect.ensuring(Effect.sync(stop)),
      Effect.scoped,
      Effect.ensuring(tellLosses),
      Effect.zipRight(Effect.logInfo(`Pool ${poolId} stopped`)),
      // In the foreground, the command prints the error.
      Effect.tapErrorCause((cause) => foreground ? Effect.void : logEnd(poolId, cause)),
      Effect.provide(output.logger)
    )
  }).pipe(Effect.scoped)

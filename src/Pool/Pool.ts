/** Runs a pool. It starts the lock, the logs, the broker, the bus and the workers, and stops them in reverse order. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { resolve } from "node:path"
import * as Bus from "../Bus/Bus.js"
import type { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import { currentConnection } from "../Bus/Driver.js"
import * as Loggers from "../Worker/Logging/Loggers.js"
import * as GatewayTokenAudit from "./Config/GatewayTokenAudit.js"
import * as PoolConfig from "./Config/PoolConfig.js"
import * as PoolFolders from "./Config/PoolFolders.js"
import type { StartOptions } from "./Config/StartOptions.js"
import * as ControlClient from "./Control/ControlClient.js"
import type * as ControlProtocol from "./Control/ControlProtocol.js"
import * as ControlServer from "./Control/ControlServer.js"
import * as PoolProcessLookup from "./Control/PoolProcessLookup.js"
import * as Release from "./Deploy/Release.js"
import * as EmbeddedBrokers from "./EmbeddedBrokers.js"
import * as LogOutput from "./Logs/LogOutput.js"
import { PoolError } from "./PoolError.js"
import { SharedPorts } from "./Ports/SharedPorts.js"
import * as DroppedRequestTotals from "./Process/DroppedRequestTotals.js"
import * as DropPrivileges from "./Process/DropPrivileges.js"
import * as LaunchSpecs from "./Process/LaunchSpecs.js"
import * as Signals from "./Process/Signals.js"
import { SpareProcesses } from "./Process/SpareProcesses.js"
import * as WorkerManager from "./Process/WorkerManager.js"
import * as WorkerProcess from "./Process/WorkerProcess.js"
import type { Loaders } from "./Services/BuiltInWorkers.js"
import * as InProcessServices from "./Services/InProcessServices.js"
import * as HealthCheck from "./Services/Metrics/HealthCheck.js"
import { MetricsCollector } from "./Services/Metrics/MetricsCollector.js"

export interface Hooks {
  readonly onReady?: ((status: ControlProtocol.PoolStatus) => void) | undefined
  /** In place of the code of the services in the pool's own process. */
  readonly loaders?: Loaders | undefined
}

const alreadyRunning = (poolId: string, other: ControlProtocol.PoolStatus | undefined): PoolError => {
  const which = other ? ` (pid ${other.pid}, config in ${other.configDir})` : ""
  return new PoolError({ message: `The pool ${poolId} is already ${other?.state ?? "running"}${which}` })
}

/** The lock alone would let a second pool start while the first one's socket is missing. */
const lockPool = Effect.fnUntraced(function* ({ foreground, poolId }: StartOptions, handlers: ControlServer.Handlers) {
  const status = ControlClient.request(poolId, "status")
  const other = PoolProcessLookup.find(poolId) === undefined ? undefined : yield* status
  if (other !== undefined) return yield* alreadyRunning(poolId, other)
  const control = yield* ControlServer.start(poolId, handlers)
  if (control === undefined) return yield* alreadyRunning(poolId, yield* status)
  const problem = control.problem()
  // A container may have nowhere to write, and needs only signals. A full disk may soon have room.
  if (problem && !foreground && !problem.isDiskFull) return yield* new PoolError({ message: problem.message })
  return control
})

const abort = (): void => {
  WorkerProcess.killAll()
  process.stderr.write("bkpr: Stopped at once. The requests that the workers held are not counted.\n")
}

const logEnd = (poolId: string, cause: Cause.Cause<PoolError>): Effect.Effect<void> => {
  const [error] = Cause.failures(cause)
  return Effect.logFatal(`Pool ${poolId} ended: ${error?.message ?? Cause.pretty(cause)}`)
}

export const run = (options: StartOptions, hooks: Hooks = {}): Effect.Effect<void, PoolError | ConfigFileError> =>
  Effect.gen(function* () {
    const { debug, foreground, group, json, poolId, user } = options
    const startedAt = Date.now()
    const logDir = foreground ? undefined : PoolFolders.logs(poolId)
    const stopAsked = yield* Deferred.make<void>()
    const hangUps = yield* Queue.dropping<void>(1)
    const started = yield* Deferred.make<WorkerManager.WorkerControl>()
    let workers: WorkerManager.WorkerControl | undefined
    let state: ControlProtocol.PoolStatus["state"] = "starting"
    let isOnline = (): boolean => false
    let configDir = resolve(options.configDir)
    let link: ControlProtocol.PoolStatus["link"]
    let warnings = (): ReadonlyArray<string> => []
    let losses: (() => ReadonlyArray<string>) | undefined
    const collector = new MetricsCollector()

    const stop = (): void => {
      losses ??= DroppedRequestTotals.fromNow()
      state = "stopping"
      Deferred.unsafeDone(stopAsked, Effect.void)
    }
    const flags = { debug, json, user, group }
    const status = Effect.map(Effect.suspend(() => workers?.children ?? Effect.succeed([])), (children) => ({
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

    const control = yield* lockPool(options, {
      status,
      problems: HealthCheck.check(status, () => isOnline(), collector),
      stop: Effect.sync(stop),
      reload: (onProgress) =>
        Effect.raceFirst(
          Effect.flatMap(Deferred.await(started), ({ reload }) => reload({ onProgress })),
          Effect.zipRight(Deferred.await(stopAsked), new PoolError({ message: `The pool ${poolId} is stopping` }))
        )
    })

    yield* DropPrivileges.become(options, logDir)
    const config = yield* PoolConfig.select(options)
    const level = LaunchSpecs.withDebug(config.pool, debug).log_level
    const output = yield* LogOutput.make({ poolId, logDir, json, level, logFile: config.pool.log_file })
    const origin = Release.originOf(config, options.configDir, options.launcher)
    const [ports, spares] = [new SharedPorts(), new SpareProcesses()]
    const launch = { debug, origin, output, ports, spares, onSpawn: collector.attach.bind(collector) }
    const specs = yield* LaunchSpecs.make(config, launch)
    if (origin.workDir !== process.cwd()) link = { workDir: origin.workDir, configDir: origin.configDir }
    warnings = () => [...output.warnings(), control.problem()?.message ?? []].flat()
    yield* Effect.forkScoped(Effect.provide(control.maintain, output.logger))

    const superviseWorkers = Effect.gen(function* () {
      const onConfig = ({ folder }: PoolConfig.PoolConfig): void => void (configDir = folder)
      const manager = yield* WorkerManager.make({ ...options, ...launch, config, specs, hangUps, onConfig })
      workers = manager.control
      // Started before the workers and stopped after them, so that they see the workers come and go.
      const services = collector.ownServices = yield* InProcessServices.start(config, workers, hooks.loaders)
      const maintainWorkers = yield* manager.start
      if (state === "starting") state = "running"
      yield* Deferred.succeed(started, workers)
      hooks.onReady?.(yield* status)
      return yield* Effect.zipRight(services.join, maintainWorkers, { concurrent: true })
    })

    const serve: Effect.Effect<never, PoolError, Scope.Scope> = Effect.gen(function* () {
      for (const text of yield* GatewayTokenAudit.warnings(configDir, poolId)) yield* Effect.logWarning(text)
      if (link) yield* Effect.logInfo(`Pool ${poolId} works in ${link.workDir}, and follows that link at each reload`)
      const { metrics_addr: host, metrics_port: port } = config.pool
      if (port !== undefined) {
        const Server = yield* Effect.promise(() => import("./Services/Metrics/MetricsServer.js"))
        yield* Server.start({ host, port, status, isOnline: () => isOnline(), collector })
      }
      const listeners = yield* EmbeddedBrokers.start(config.brokers)
      for (const listener of listeners) yield* Effect.logInfo(EmbeddedBrokers.describe(listener))
      yield* Effect.logInfo(`Pool ${poolId} connects to the bus ${config.bus.id}`)
      const runtime = yield* Loggers.bus({ service: "pool", pool: poolId, level }).pipe(
        Layer.provideMerge(Bus.layer(config.bus)),
        Layer.toRuntime,
        Effect.mapError(({ message }) => new PoolError({ message }))
      )
      const connection = yield* Effect.provide(currentConnection, runtime)
      isOnline = () => connection.isOnline
      return yield* Effect.provide(superviseWorkers, runtime)
    })

    const logStopping = Effect.logInfo(
      `Pool ${poolId} is stopping${output.format === "pretty" ? "; Ctrl-C stops it at once" : ""}`
    )
    const reportLosses = Effect.suspend(() =>
      Effect.forEach(losses?.() ?? [], (text) =>
        Effect.zipRight(Effect.logWarning(text), Effect.sync(() => control.announce(text)))))
    yield* Effect.raceFirst(serve, Effect.zipRight(Deferred.await(stopAsked), logStopping)).pipe(
      Effect.ensuring(Effect.sync(stop)),
      Effect.scoped,
      Effect.ensuring(reportLosses),
      Effect.zipRight(Effect.logInfo(`Pool ${poolId} stopped`)),
      // In the foreground, the command prints the error.
      Effect.tapErrorCause((cause) => foreground ? Effect.void : logEnd(poolId, cause)),
      Effect.provide(output.logger)
    )
  }).pipe(Effect.scoped)

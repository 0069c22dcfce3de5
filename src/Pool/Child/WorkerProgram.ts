/** What a worker process runs: the worker's module, with its bus, its loggers and its reports. */
import * as Cause from "effect/Cause"
import * as ConfigError from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { hostname } from "node:os"
import * as Bus from "../../Bus/Bus.js"
import { ListenError } from "../../Bus/ListenError.js"
import * as OtherBuses from "../../Worker/internal/OtherBuses.js"
import * as Loggers from "../../Worker/Logging/Loggers.js"
import { InPool } from "../../Worker/Monitoring/StandaloneStatus.js"
import * as Worker from "../../Worker/Worker.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import { MAX_WAITING } from "../Logs/BufferedLogWriter.js"
import { logName } from "../Logs/LogName.js"
import { PoolError } from "../PoolError.js"
import * as WorkerListener from "../Ports/WorkerListener.js"
import type { WorkerLayer } from "../Services/BuiltInWorkers.js"
import * as WorkerMetricsResponder from "../Services/Metrics/WorkerMetricsResponder.js"
import { PoolApi } from "../Services/PoolApi.js"
import * as IpcProtocol from "./IpcProtocol.js"
import * as ModuleLoader from "./ModuleLoader.js"
import * as StatusReports from "./StatusReports.js"
import { configProvider } from "./WorkerConfigProvider.js"

/** What every worker process runs beside the user's layer, with the same `Bus` and `PoolApi`. */
const withExtras = (layer: WorkerLayer): WorkerLayer =>
  Layer.flatMap(layer, () => Layer.merge(StatusReports.layer, WorkerMetricsResponder.layer))

let lost = 0

/** Through the pool, which owns the files. If the pool does not keep up, lines are dropped to bound memory. */
const write = (text: string): void => {
  if (process.stdout.writableLength > MAX_WAITING) return void lost++
  if (lost > 0) process.stdout.write(`${lost} log entries were lost: they came faster than the pool could take them\n`)
  lost = 0
  process.stdout.write(`${IpcProtocol.LOG_LINE_PREFIX}${text.replaceAll("\n", `\n${IpcProtocol.LOG_LINE_PREFIX}`)}\n`)
}

const poolApi = ({ configDir, pool, worker }: IpcProtocol.Start): PoolApi["Type"] => {
  const seed = process.env[IpcProtocol.SEED_VARIABLE]
  return {
    host: hostname(),
    pool,
    worker: worker.name,
    pid: process.pid,
    configDir,
    stateDir: PoolFolders.state(),
    seed: seed === undefined ? undefined : Redacted.make(seed),
    listen: WorkerListener.throughPool
  }
}

export const run = (start: IpcProtocol.Start, onReady: Effect.Effect<void>): Effect.Effect<void, unknown> =>
  Effect.gen(function* () {
    const { format, pool, worker } = start
    const layer = yield* ModuleLoader.load(start)
    const log = { service: logName(worker.name), pool, level: worker.log_level, format, write }
    const bus = IpcProtocol.busFromJson(start.bus)
    const Environment = Loggers.bus(log).pipe(
      Layer.provideMerge(Bus.layer(bus)),
      Layer.provideMerge(Layer.succeed(OtherBuses.OtherBuses, OtherBuses.fromConfig(start.configDir, bus))),
      // Under the bus, so that its own warnings are logged too.
      Layer.provideMerge(Loggers.lines(log)),
      Layer.provideMerge(Layer.succeed(PoolApi, poolApi(start)))
    )
    yield* Worker.run(withExtras(layer), {
      concurrency: worker.concurrency,
      gracePeriod: worker.grace_period * 1000,
      onReady
    }).pipe(
      Effect.provide(Environment),
      Effect.provideService(InPool, true),
      Effect.withConfigProvider(configProvider(worker))
    )
  })

const OURS = /^\s+at .*(node:|\/node_modules\/(effect|tsx|esbuild)\/|\/dist\/Pool\/Child\/)/

/** Effect quotes the value that it refuses, which may be a secret. */
const withoutValues = (error: ConfigError.ConfigError): string =>
  error._op === "And" || error._op === "Or"
    ? `${withoutValues(error.left)} ${error._op.toLowerCase()} ${withoutValues(error.right)}`
    : `${error.path.join(".")}: ${error.message.replace(/( but received |, actual )[^]*/, "")}`

/** The cause for an operator: with the worker's own stack frames. Ours stay only where a built-in worker failed. */
export const explain = (cause: Cause.Cause<unknown>): string => {
  const error = Cause.squash(cause)
  if (error instanceof Bus.BusError || error instanceof ListenError || error instanceof PoolError) return error.message
  if (ConfigError.isConfigError(error)) return `a setting is missing or wrong: ${withoutValues(error)}`
  return Cause.pretty(cause, { renderErrorCause: true }).split("\n").filter((line) => !OURS.test(line)).join("\n")
}

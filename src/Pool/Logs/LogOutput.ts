/** Where the lines of a pool and of its workers go: stdout in the foreground, and files. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { mkdirSync } from "node:fs"
import { appendFile } from "node:fs/promises"
import { hostname } from "node:os"
import { dirname, join } from "node:path"
import { stripVTControlCharacters } from "node:util"
import { reason } from "../../Bus/Config/ConfigFile.js"
import * as LogFormat from "../../Worker/Logging/LogFormat.js"
import * as Loggers from "../../Worker/Logging/Loggers.js"
import type { WorkerSpec } from "../Config/PoolConfig.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import { PoolError } from "../PoolError.js"
import * as BufferedLogWriter from "./BufferedLogWriter.js"
import { logName } from "./LogName.js"

export interface WorkerLog {
  readonly write: (line: string) => void
  /** For what a process printed past its logger. */
  readonly stray: (level: LogFormat.Level, pid: number | undefined, text: string) => void
}

export interface Output {
  readonly format: LogFormat.Format
  /** For the pool's own messages. */
  readonly logger: Layer.Layer<never>
  readonly worker: (worker: WorkerSpec) => Effect.Effect<WorkerLog, PoolError>
  /** Opens another `log_file` for the pool's own messages. They go there once the result has run. */
  readonly prepareOwn: (logFile: string | undefined) => Effect.Effect<Effect.Effect<void>, PoolError>
  /** A sentence for each log that is losing lines right now. */
  readonly warnings: () => ReadonlyArray<string>
}

export interface Options {
  readonly poolId: string
  /** Without it, lines go to stdout. */
  readonly logDir: string | undefined
  readonly logFile: string | undefined
  readonly level: LogFormat.Level | undefined
  readonly json: boolean
}

/** A file that cannot be opened at all is a mistake to report now, unlike a disk that is full. */
const prepare = (path: string): Effect.Effect<void, PoolError> =>
  Effect.tryPromise({
    try: async () => {
      // The asynchronous form reports a full disk as a missing folder.
      mkdirSync(dirname(path), { recursive: true })
      await appendFile(path, "", { mode: BufferedLogWriter.FILE_MODE })
    },
    catch: (error) => error as NodeJS.ErrnoException
  }).pipe(Effect.catchAll((error) =>
    PoolFolders.isFull(error)
      ? Effect.void
      : new PoolError({ message: `Cannot open the log file ${path}: ${reason(error)}` })))

export const make = (options: Options): Effect.Effect<Output, PoolError, Scope.Scope> =>
  Effect.gen(function* () {
    const { json, level, logDir, logFile, poolId } = options
    const format = json ? "json" : logDir === undefined && process.stdout.isTTY ? "pretty" : "plain"
    const origin = { pool: poolId, host: hostname() }
    const writers = new Map<string, BufferedLogWriter.Writer>()
    const warnings = new Map<string, string>()
    const line = (service: string, pid: number, level: LogFormat.Level, message: string): string =>
      LogFormat.format({ level, date: new Date(), message, annotations: {} }, { service, ...origin, pid }, format)

    const writerFor = (name: string, target: BufferedLogWriter.Target): BufferedLogWriter.Writer => {
      const warn = (message: string): void => write(line("pool", process.pid, "warning", message))
      const found = writers.get(name) ?? BufferedLogWriter.make(target, {
        onLoss: (why) => {
          warnings.set(name, `Log lines for ${name} are being lost: ${why}`)
          warn(warnings.get(name)!)
        },
        onRecovery: (lost) => {
          warnings.delete(name)
          warn(`${lost} log lines for ${name} were lost`)
        }
      })
      writers.set(name, found)
      return found
    }

    const open = Effect.fnUntraced(function* (name: string, stated: string | undefined) {
      const path = stated ?? (logDir && join(logDir, `${name}.log`))
      if (path) yield* prepare(path)
      const file = path ? writerFor(path, BufferedLogWriter.file(path, dirname(path) === logDir)) : undefined
      const stdout = logDir ? undefined : writerFor("stdout", (text, done) => process.stdout.write(text, done))
      return (line: string): void => {
        stdout?.write(line)
        file?.write(format === "pretty" ? stripVTControlCharacters(line) : line)
      }
    })

    // The writer gets the error through its callback.
    if (logDir === undefined) process.stdout.on("error", () => {})
    yield* Effect.addFinalizer(() => Effect.forEach(writers.values(), ({ flush }) => flush, { concurrency: "unbounded" }))
    let own: WorkerLog["write"] = yield* open("pool", logFile)
    const write = (line: string): void => own(line)

    return {
      format,
      logger: Loggers.lines({ service: "pool", pool: poolId, level, format, write }),
      warnings: () => [...warnings.values()],
      prepareOwn: (logFile) => Effect.map(open("pool", logFile), (next) => Effect.sync(() => void (own = next))),
      worker: ({ log_file, name }) => {
        const service = logName(name)
        return Effect.map(open(service, log_file), (write) => ({
          write,
          // A program's colours would otherwise be spelt out as escapes.
          stray: (level, pid = 0, text) => write(line(service, pid, level, stripVTControlCharacters(text)))
        }))
      }
    }
  })

/** `bkpr start`, `stop`, `restart`, `reload` and `check`. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import { existsSync } from "node:fs"
import { dirname, isAbsolute, resolve } from "node:path"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import type { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import * as Setting from "../../Bus/Config/Setting.js"
import { printable } from "../../Bus/internal/SafeText.js"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import type { StartOptions } from "../../Pool/Config/StartOptions.js"
import * as Control from "../../Pool/Control/ControlClient.js"
import type { PoolStatus } from "../../Pool/Control/ControlProtocol.js"
import { real } from "../../Pool/Deploy/ReleaseSymlinks.js"
import type { PoolError } from "../../Pool/PoolError.js"
import * as Daemon from "../../Pool/Process/Daemon.js"
import { CliError, ExitCode, usage } from "../internal/CliError.js"
import { note } from "../internal/TerminalOutput.js"

type Outcome<A = void> = Effect.Effect<A, CliError | ConfigFileError | PoolError>

type StartFlags = Omit<StartOptions, keyof PoolConfig.Choice> & PoolConfig.Choice

/** With `--pool`, a running pool can be reached whatever has become of its config. */
const idOf = (choice: PoolConfig.Choice): Outcome<string> =>
  choice.poolId === undefined
    ? Effect.map(PoolConfig.find(choice), ({ id }) => id)
    : Setting.ID.test(choice.poolId)
    ? Effect.succeed(choice.poolId)
    : usage("--pool takes letters, digits, _ and -")

const notRunning = (poolId: string): CliError =>
  new CliError({ message: `The pool ${poolId} is not running`, exitCode: ExitCode.notRunning })

const progress = (text: string): void => void process.stdout.write(`${printable(text)}\n`)

const warn = (warnings: ReadonlyArray<string> = []): Effect.Effect<void> =>
  Effect.forEach(warnings, note, { discard: true })

/** As it was given, since a relative path follows the pool's working folder to a new release. */
const givenFolder = ({ configDir }: PoolConfig.Choice, found: string): string =>
  configDir ?? (process.env.BEEKEEPER_CONFIG_DIR || (found === resolve("config") ? "config" : found))

export const start = (flags: StartFlags): Outcome =>
  Effect.gen(function* () {
    const { file, id } = yield* PoolConfig.find(flags)
    const configDir = givenFolder(flags, dirname(file))
    const options: StartOptions = { ...flags, poolId: id, configDir, launcher: process.argv[1] }
    if (!flags.foreground) {
      const Audit = yield* Effect.promise(() => import("../../Pool/Config/GatewayTokenAudit.js"))
      for (const text of yield* Audit.warnings(configDir, id)) yield* Console.error(`Warning: ${printable(text)}`)
      const { logDir, pid, warnings } = yield* Daemon.start(options)
      yield* Console.log(`Pool ${id} is ready (pid ${pid}, logs in ${logDir})`)
      return yield* warn(warnings)
    }
    const Pool = yield* Effect.promise(() => import("../../Pool/Pool.js"))
    yield* Pool.run(options)
  })

export const stop = (choice: PoolConfig.Choice): Outcome =>
  Effect.gen(function* () {
    const id = yield* idOf(choice)
    const wasRunning = yield* Control.stop(id, progress)
    // A misspelt name must not pass for a pool that is down.
    if (!wasRunning)
      yield* Effect.catchIf(PoolConfig.find(choice), ({ file }) => file === undefined, () => Effect.void)
    yield* Console.log(`Pool ${id} ${wasRunning ? "stopped" : "is not running"}`)
  })

/** The config folder of a restart. A pool that follows a link starts there again, unless another config is named. */
const reenter = (asked: string | undefined, { configDir, link }: PoolStatus): string => {
  const isSame = link !== undefined && (
    asked === undefined || (isAbsolute(asked) ? resolve(asked) === configDir : process.env.PWD === link.workDir)
  )
  if (!isSame || !existsSync(link.workDir)) return asked ?? configDir
  for (const name of ["BEEKEEPER_STATE_DIR", "BEEKEEPER_LOG_DIR"]) {
    if (process.env[name]) process.env[name] = resolve(process.env[name])
  }
  process.chdir(link.workDir)
  process.env.PWD = link.workDir
  return asked ?? link.configDir
}

/** What cannot start must not cost the pool that runs. */
const tryWorkers = (next: StartFlags & { readonly configDir: string }): Outcome =>
  Effect.gen(function* () {
    const config = yield* PoolConfig.select(next)
    const [Release, { tryModule }] = yield* Effect.promise(() =>
      Promise.all([import("../../Pool/Deploy/Release.js"), import("../../Pool/Process/ModuleLoadCheck.js")]))
    const origin = Release.originOf(config, next.configDir, process.argv[1])
    yield* Effect.forEach(PoolConfig.childWorkers(config), (worker) =>
      Effect.catchTag(tryModule(config, worker, origin, next), "PoolError", ({ message }) =>
        // A module that opens a port as it loads finds the old worker there.
        message.includes("EADDRINUSE") ? Effect.void : new CliError({
          message: `Nothing was restarted, and the pool keeps serving. Worker ${worker.name} does not load: ${message}`,
          exitCode: ExitCode.failure
        })), { concurrency: 4 })
  })

export const restart = (flags: StartFlags): Outcome =>
  Effect.gen(function* () {
    const poolId = yield* idOf(flags)
    const running = yield* Control.request(poolId, "status")
    if (running === undefined) return yield* start(flags)
    // Above all, a pool that gave up root must not come back as root.
    const user = flags.user ?? running.flags.user
    const group = flags.group ?? (flags.user === undefined ? running.flags.group : undefined)
    const next = { ...flags, user, group, poolId, configDir: reenter(flags.configDir, running) }
    yield* tryWorkers(next)
    yield* Effect.zipRight(stop(next), start({ ...next, json: flags.json || running.flags.json }))
  })

export const reload = (choice: PoolConfig.Choice): Outcome =>
  Effect.gen(function* () {
    const id = yield* idOf(choice)
    const status = yield* Control.request(id, "reload", progress)
    if (status === undefined) return yield* notRunning(id)
    yield* Console.log(`Pool ${id} reloaded`)
    // A pool that was started by its release's real path knows of no link, and has loaded the old release again.
    const here = yield* Effect.orElseSucceed(ConfigFile.findFolder(choice.configDir), () => undefined)
    const isElsewhere = here !== undefined && status.link === undefined && real(here) !== real(status.configDir)
    if (isElsewhere) yield* note(`The pool has read its config in ${status.configDir}, and not in ${here}`)
  })

const age = (since: number): string => {
  const seconds = Math.max(0, Date.now() - since) / 1000
  const [size, unit] = ([[86_400, "d"], [3600, "h"], [60, "min"]] as const).find(([size]) => seconds >= 2 * size)
    ?? [1, "s"]
  return `${Math.floor(seconds / size)} ${unit}`
}

const render = ({ children, configDir, logDir, pid, pool, startedAt, state }: PoolStatus): string => {
  const rows = [
    ["WORKER", "PID", "STATE", "UP", "MEMORY", "RESTARTS", "LAST ERROR"],
    ...children.map((child) =>
      [
        child.worker,
        String(child.pid ?? "-"),
        child.state,
        child.startedAt === undefined ? "-" : age(child.startedAt),
        child.memory === undefined ? "-" : `${Math.round(child.memory / 2 ** 20)} MiB`,
        String(child.restarts),
        child.lastError?.replace(/\n\s+at [^]*/, "").replace(/\s+/g, " ").slice(0, 200) ?? ""
      ].map(printable)
    )
  ]
  const widths = rows[0]!.map((_, column) => Math.max(...rows.map((row) => row[column]!.length)))
  return [
    `Pool ${pool} is ${state} (pid ${pid}, up ${age(startedAt)}, config in ${configDir}${
      logDir ? `, logs in ${logDir}` : ""
    })`,
    ...children.length === 0
      ? []
      : rows.map((row) => row.map((cell, at) => cell.padEnd(widths[at]!)).join("  ").trimEnd())
  ].join("\n")
}

export const check = ({ json, ...choice }: PoolConfig.Choice & { readonly json: boolean }): Outcome =>
  Effect.gen(function* () {
    const id = yield* idOf(choice)
    const status = yield* Control.check(id)
    if (json) yield* Console.log(JSON.stringify(status ?? { pool: id, state: "stopped", children: [] }, null, 2))
    if (status === undefined) return yield* notRunning(id)
    if (!json) yield* Console.log(render(status))
    yield* warn(status.warnings)
    const { children, problems = [], state } = status
    const served = new Set(children.filter(({ state }) => state === "ready").map(({ worker }) => worker))
    const unserved = children.find(({ state, worker }) => !served.has(worker) && state !== "stopping")
    const message = state !== "running"
      ? `The pool ${id} is ${state}`
      : unserved
      ? `No process of ${unserved.worker} is ready`
      : problems.length > 0 && `The pool ${id} is not healthy: ${problems.join("; ")}`
    if (message) yield* new CliError({ message, exitCode: ExitCode.failure })
  })

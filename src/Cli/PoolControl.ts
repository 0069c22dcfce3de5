/** `bkpr start`, `stop`, `restart`, `reload` and `check`. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import { dirname } from "node:path"
import type { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import * as Setting from "../Bus/Config/Setting.js"
import { printable } from "../Bus/Text.js"
import * as BuiltIns from "../Pool/BuiltIns.js"
import * as Control from "../Pool/Control.js"
import * as Daemon from "../Pool/Daemon.js"
import type { Options } from "../Pool/Pool.js"
import * as PoolConfig from "../Pool/PoolConfig.js"
import type { PoolError } from "../Pool/PoolError.js"
import { CliError, ExitCode, usage } from "./CliError.js"

type Outcome<A = void> = Effect.Effect<A, CliError | ConfigFileError | PoolError>

type StartFlags = Omit<Options, keyof PoolConfig.Choice> & PoolConfig.Choice

/** With `--pool`, a running pool can be reached whatever has become of its config. */
const idOf = (choice: PoolConfig.Choice): Outcome<string> =>
  choice.poolId === undefined
    ? Effect.map(PoolConfig.find(choice), ({ id }) => id)
    : Setting.ID.test(choice.poolId)
    ? Effect.succeed(choice.poolId)
    : usage("--pool takes letters, digits, _ and -")

const notRunning = (poolId: string): CliError =>
  new CliError({ message: `The pool ${poolId} is not running`, exitCode: ExitCode.notRunning })

export const start = (flags: StartFlags): Outcome =>
  Effect.gen(function* () {
    const { file, id } = yield* PoolConfig.find(flags)
    const options: Options = { ...flags, poolId: id, configDir: dirname(file) }
    if (!flags.foreground) {
      const { logDir, pid } = yield* Daemon.start(options)
      return yield* Console.log(`Pool ${id} is ready (pid ${pid}, logs in ${logDir})`)
    }
    const Pool = yield* Effect.promise(() => import("../Pool/Pool.js"))
    yield* Pool.run(options)
  })

export const stop = (choice: PoolConfig.Choice): Outcome =>
  Effect.gen(function* () {
    const id = yield* idOf(choice)
    const wasRunning = (yield* Control.request(id, "stop")) !== undefined
    // A misspelt name must not pass for a pool that is down.
    if (!wasRunning)
      yield* Effect.catchIf(PoolConfig.find(choice), ({ file }) => file === undefined, () => Effect.void)
    yield* Console.log(`Pool ${id} ${wasRunning ? "stopped" : "is not running"}`)
  })

export const restart = (flags: StartFlags): Outcome =>
  Effect.gen(function* () {
    const poolId = yield* idOf(flags)
    const running = yield* Control.request(poolId, "status")
    if (running === undefined) return yield* start(flags)
    // Above all, a pool that gave up root must not come back as root.
    const user = flags.user ?? running.flags.user
    const group = flags.group ?? (flags.user === undefined ? running.flags.group : undefined)
    const next = { ...flags, user, group, poolId, configDir: flags.configDir ?? running.configDir }
    // What cannot start must not cost the pool that runs.
    const config = yield* PoolConfig.select(next)
    const Recipes = yield* Effect.promise(() => import("../Pool/Recipes.js"))
    for (const worker of Recipes.children(config, BuiltIns.all)) {
      yield* Recipes.sourceOf(config.folder, worker, BuiltIns.all)
    }
    yield* Effect.zipRight(stop(next), start({ ...next, json: flags.json || running.flags.json }))
  })

export const reload = (choice: PoolConfig.Choice): Outcome =>
  Effect.gen(function* () {
    const id = yield* idOf(choice)
    const status = yield* Control.request(id, "reload", (text) => process.stdout.write(`${printable(text)}\n`))
    yield* status === undefined ? notRunning(id) : Console.log(`Pool ${id} reloaded`)
  })

const age = (since: number): string => {
  const seconds = Math.max(0, Date.now() - since) / 1000
  const [size, unit] = ([[86_400, "d"], [3600, "h"], [60, "min"]] as const).find(([size]) => seconds >= 2 * size)
    ?? [1, "s"]
  return `${Math.floor(seconds / size)} ${unit}`
}

const render = ({ children, configDir, logDir, pid, pool, startedAt, state }: Control.Status): string => {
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

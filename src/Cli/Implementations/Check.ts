/** `bkpr check`: prints a pool's processes, and fails unless the pool is healthy. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import { printable } from "../../Bus/internal/SafeText.js"
import type * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import * as ControlClient from "../../Pool/Control/ControlClient.js"
import type { PoolStatus } from "../../Pool/Control/ControlProtocol.js"
import { failure, notRunning } from "../internal/CliError.js"
import { poolIdOf } from "../internal/PoolId.js"
import { note } from "../internal/TerminalOutput.js"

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
  const table = rows.map((row) => row.map((cell, at) => cell.padEnd(widths[at]!)).join("  ").trimEnd())
  const logs = logDir ? `, logs in ${logDir}` : ""
  const heading = `Pool ${pool} is ${state} (pid ${pid}, up ${age(startedAt)}, config in ${configDir}${logs})`
  return [heading, ...children.length === 0 ? [] : table].join("\n")
}

export const run = ({ json, ...choice }: PoolConfig.Choice & { readonly json: boolean }): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const id = yield* poolIdOf(choice)
    const status = yield* ControlClient.check(id)
    if (json) yield* Console.log(JSON.stringify(status ?? { pool: id, state: "stopped", children: [] }, null, 2))
    if (status === undefined) return yield* notRunning(`The pool ${id} is not running`)
    if (!json) yield* Console.log(render(status))
    yield* Effect.forEach(status.warnings ?? [], note)
    const { children, problems = [], state } = status
    const served = new Set(children.filter(({ state }) => state === "ready").map(({ worker }) => worker))
    const unserved = children.find(({ state, worker }) => !served.has(worker) && state !== "stopping")
    const message = state !== "running"
      ? `The pool ${id} is ${state}`
      : unserved
      ? `No process of ${unserved.worker} is ready`
      : problems.length > 0 && `The pool ${id} is not healthy: ${problems.join("; ")}`
    if (message) yield* failure(message)
  })

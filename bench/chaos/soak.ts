// npm run soak -- [--minutes N]. Keeps up a mixed load, and fails where a process's memory grows.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { parseArgs } from "node:util"
import { agent, residentMiB, tempDir } from "../harness/Processes.js"
import { embedded, pool } from "../harness/Servers.js"
import type { Settings } from "./caller.js"
import { workers } from "./Scenarios.js"

const { values: flags } = parseArgs({ options: { minutes: { type: "string", default: "10" } } })

const MINUTES = Number(flags.minutes)

/** The second half's peak may be this far above the first's. Peaks, because bounded tables fill and empty. */
const TOLERANCE = 1.05

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  // Resident memory swings by tens of MiB with the collector's timing, so the verdict is on what is in use.
  const folder = process.env.SOAK_DIR = yield* tempDir
  process.env.NODE_OPTIONS = `--expose-gc --import ${new URL("probe.js", import.meta.url)}`

  const broker = yield* embedded()
  const running = yield* pool([{ bus_id: "backend", url: broker.url }], { workers: workers(1, "/dev/null") })
  const worker = (yield* running.children).find((child) => child.worker === "chaos")!
  const settings: Settings = { name: "soak", bus: { url: broker.url }, inFlight: 16, pauseMillis: 5, mixed: true }
  const caller = yield* agent("bench/chaos/caller.js", [JSON.stringify(settings)])
  const pids = Object.entries({ client: caller.pid, worker: worker.pid!, broker: broker.pid, pool: running.pid })

  const minutes: Array<Array<number>> = []
  yield* Console.log(`MiB in use (and resident)\nminute\t${pids.map(([name]) => name).join("\t\t")}\t\tcalls`)
  while (minutes.length < MINUTES) {
    yield* Effect.sleep("1 minute")
    const inUse = pids.map(([, pid]) => Number(readFileSync(join(folder, `${pid}`), "utf8")))
    const cells = pids.map(([, pid], index) => `${inUse[index]!.toFixed(1)} (${Math.round(residentMiB(pid))})`)
    const { ok } = yield* caller.ask<{ ok: number }>({})
    yield* Console.log([minutes.push(inUse), ...cells, ok].join("\t"))
  }
  const peak = (half: Array<Array<number>>, index: number): number => Math.max(...half.map((sizes) => sizes[index]!))
  const [first, second] = [minutes.slice(0, MINUTES >> 1), minutes.slice(MINUTES >> 1)]
  const grown = pids.filter((_, index) => peak(second, index) > peak(first, index) * TOLERANCE).map(([name]) => name)
  if (grown.length > 0) return yield* Effect.dieMessage(`Memory grew in: ${grown.join(", ")}`)
  yield* Console.log("Memory is flat")
})))

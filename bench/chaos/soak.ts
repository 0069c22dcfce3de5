// npm run soak -- [--minutes N]. Keeps up a mixed load, and fails where a process's memory grows.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { parseArgs } from "node:util"
import { median } from "../Contenders.js"
import { agent, residentMiB } from "../harness/Processes.js"
import { embedded, pool } from "../harness/Servers.js"
import type { Settings } from "./caller.js"
import { workers } from "./Scenarios.js"

const { values: flags } = parseArgs({ options: { minutes: { type: "string", default: "10" } } })

const MINUTES = Number(flags.minutes)

/** The last minute may be this far above the middle one. The first half is for heaps and bounded tables to fill. */
const TOLERANCE = 1.05

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  const broker = yield* embedded()
  const running = yield* pool([{ bus_id: "backend", url: broker.url }], { workers: workers(1, "/dev/null") })
  const worker = (yield* running.children).find((child) => child.worker === "chaos")!
  const settings: Settings = { name: "soak", bus: { url: broker.url }, inFlight: 16, pauseMillis: 5, mixed: true }
  const caller = yield* agent("bench/chaos/caller.js", [JSON.stringify(settings)])
  const pids = Object.entries({ client: caller.pid, worker: worker.pid!, broker: broker.pid, pool: running.pid })

  const minutes: Array<Array<number>> = []
  yield* Console.log(`Median resident MiB\nminute\t${pids.map(([name]) => name).join("\t")}\tcalls`)
  while (minutes.length < MINUTES) {
    const samples = yield* Effect.replicateEffect(
      Effect.delay(Effect.sync(() => pids.map(([, pid]) => residentMiB(pid))), 1000),
      60
    )
    const sizes = pids.map((_, index) => median(samples.map((sample) => sample[index]!)))
    const { ok } = yield* caller.ask<{ ok: number }>({})
    yield* Console.log([minutes.push(sizes), ...sizes.map(Math.round), ok].join("\t"))
  }
  const grown = pids.filter((_, index) => minutes.at(-1)![index]! > minutes[(MINUTES - 1) >> 1]![index]! * TOLERANCE)
  if (grown.length > 0) return yield* Effect.dieMessage(`Memory grew in: ${grown.map(([name]) => name).join(", ")}`)
  yield* Console.log("Memory is flat")
})))

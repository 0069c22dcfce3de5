// npm run chaos -- [--short] [--seed N] [--only TEXT]. docs/guarantees.md has the method.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect, Random, Schedule } from "effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { parseArgs } from "node:util"
import { type Agent, agent, tempDir } from "../harness/Processes.js"
import { audit, type Audit, type Tally } from "./Audit.js"
import type { Endings } from "./caller.js"
import { allReady, type BrokerKind, oneHost, threeHosts } from "./Scenarios.js"

const { values: flags } = parseArgs({
  options: { short: { type: "boolean" }, seed: { type: "string", default: "1" }, only: { type: "string", default: "" } }
})

/** The callers' pause leaves a small machine the time to start processes. */
const [CALLS, ROUNDS, PAUSE_MILLIS] = flags.short ? [5_000, 1, 60] : [100_000, 3, 10]

/** For a minute after a router's crash, the stop of another takes its whole grace period. */
const SETTINGS = flags.short ? { grace_period: 3 } : {}

/** Completes once the caller has had this many more results. */
const progress = (caller: Agent, more: number): Effect.Effect<unknown> => {
  const results = Effect.map(caller.ask<{ ok: number }>({}), ({ ok }) => ok)
  return Effect.flatMap(
    results,
    (from) => Effect.repeat(results, { until: (ok) => ok >= from + more, schedule: Schedule.spaced(50) })
  )
}

const run = (make: typeof oneHost, kind: BrokerKind): Effect.Effect<Audit & { faults: number }> =>
  Effect.gen(function* () {
    const runsFile = join(yield* tempDir, "runs")
    const { callers, faults, pools } = yield* make(kind, runsFile, SETTINGS)
    const agents = yield* Effect.forEach(
      callers,
      ({ prefix, ...settings }) =>
        agent("bench/chaos/caller.js", [JSON.stringify({ ...settings, pauseMillis: PAUSE_MILLIS })], prefix)
    )
    const plan = yield* Random.shuffle(Array.from({ length: ROUNDS }, () => Object.entries(faults)).flat())
    const share = Math.ceil(CALLS / agents.length / (plan.length + 1))
    const traffic = Effect.forEach(agents, (each) => progress(each, share), { concurrency: "unbounded" })
    for (const [name, inject] of plan) {
      yield* Effect.zipRight(traffic, Effect.forEach(pools, allReady))
      yield* Console.error(`  ${name}`)
      yield* inject
    }
    yield* traffic
    const endings = yield* Effect.forEach(agents, (each) => each.ask<Endings>({ stop: true }), {
      concurrency: "unbounded"
    })
    const byCaller = Object.fromEntries(callers.map(({ name }, index) => [name, endings[index]!]))
    return { ...audit(byCaller, readFileSync(runsFile, "utf8"), kind === "embedded"), faults: plan.length }
  }).pipe(
    Effect.timeoutFail({ duration: "6 minutes", onTimeout: () => new Error("The system did not recover") }),
    Effect.orDie,
    Effect.scoped,
    Effect.withRandom(Random.make(flags.seed))
  )

const describe = ({ calls, endings, ranTwice }: Tally): string =>
  `${calls} calls: ${
    Object.entries(endings).map(([ending, count]) => `${count} ${ending}`).join(", ")
  }; ${ranTwice} ran more than once`

NodeRuntime.runMain(Effect.gen(function* () {
  const scenarios = { "one host": oneHost, ...!flags.short && { "three hosts": threeHosts } }
  const runs = Object.entries(scenarios).flatMap(([name, make]) =>
    (["embedded", "Mosquitto"] as const).map((kind) => ({ kind, make, title: `${name}, ${kind}` }))
  )
  const chosen = runs.filter(({ title }) => title.includes(flags.only))
  if (chosen.length === 0)
    return yield* Effect.dieMessage(`--only matches none of: ${runs.map(({ title }) => title).join("; ")}`)
  for (const { kind, make, title } of chosen) {
    if (make === threeHosts && process.getuid?.() !== 0) {
      yield* Console.log(`${title}: skipped, since network namespaces take root`)
      continue
    }
    yield* Console.log(`${title}, seed ${flags.seed}`)
    const { faults, idempotent, plain, violations } = yield* run(make, kind)
    yield* Console.log(`  ${faults} faults\n  idempotent: ${describe(idempotent)}\n  plain: ${describe(plain)}`)
    for (const [what, count] of Object.entries(violations)) {
      yield* Console.log(`  BROKEN, ${count} times: ${what}`)
      process.exitCode = 1
    }
  }
}))

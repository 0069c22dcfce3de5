// npm run bench -- [PART…] [--quick] [--json FILE] [--chart FILE]. docs/performance.md has the method.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { writeFileSync } from "node:fs"
import { cpus, release, totalmem } from "node:os"
import { resolve } from "node:path"
import { parseArgs } from "node:util"
import { compare } from "./Comparison.js"
import { comparePaths } from "./Paths.js"
import * as Report from "./Report.js"
import { scale } from "./Scaling.js"
import { startUp } from "./StartUp.js"

const { positionals, values: flags } = parseArgs({
  allowPositionals: true,
  options: { quick: { type: "boolean" }, json: { type: "string" }, chart: { type: "string" } }
})

const PARTS = ["peers", "paths", "loads", "start-up"]
const parts = positionals.length > 0 ? positionals : flags.quick ? ["peers"] : PARTS
const unknown = parts.find((name) => !PARTS.includes(name))
if (unknown !== undefined) throw new Error(`The benchmark has no part "${unknown}". It has ${PARTS.join(", ")}.`)

const save = (path: string | undefined, text: string): void => {
  if (path !== undefined) writeFileSync(resolve(process.env.INIT_CWD ?? ".", path), text)
}

NodeRuntime.runMain(Effect.gen(function* () {
  const machine = `${cpus().length} × ${cpus()[0]?.model}, ${
    Math.round(totalmem() / 2 ** 30)
  } GiB, Linux ${release()}, Node ${process.version}`
  yield* Console.log(machine)
  const part = <A>(name: string, run: Effect.Effect<A>, report: (figures: A) => string): Effect.Effect<A | undefined> =>
    parts.includes(name)
      ? Effect.tap(run, (figures) => Console.log(`\n${report(figures)}\n`))
      : Effect.succeed(undefined)
  // Many short rounds, because the speed of a shared machine changes from one second to the next.
  const comparison = yield* part("peers", compare(250, flags.quick ? 21 : 61, !flags.quick), Report.ofComparison)
  const paths = yield* part("paths", comparePaths(500, 21), (figures) => Report.rates("Path, 64 in flight", figures))
  const scaling = yield* part("loads", scale(1500, 3), Report.ofScaling)
  const startUpMillis = yield* part("start-up", startUp, Report.ofStartUp)
  save(flags.json, `${JSON.stringify({ ...comparison, paths, ...scaling, startUpMillis, machine }, null, 2)}\n`)
  if (comparison !== undefined) save(flags.chart, Report.chart(comparison))
}))

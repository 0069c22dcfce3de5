// npm run bench -- [--quick] [--json FILE] [--chart FILE]. docs/performance.md has the method.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Effect } from "effect"
import { writeFileSync } from "node:fs"
import { cpus, release, totalmem } from "node:os"
import { resolve } from "node:path"
import { parseArgs } from "node:util"
import { compare } from "./Comparison.js"
import * as Report from "./Report.js"
import { scale } from "./Scaling.js"

const { values: flags } = parseArgs({
  options: { quick: { type: "boolean" }, json: { type: "string" }, chart: { type: "string" } }
})

const save = (path: string | undefined, text: string): void => {
  if (path !== undefined) writeFileSync(resolve(process.env.INIT_CWD ?? ".", path), text)
}

NodeRuntime.runMain(Effect.gen(function* () {
  const machine = `${cpus().length} × ${cpus()[0]?.model}, ${
    Math.round(totalmem() / 2 ** 30)
  } GiB, Linux ${release()}, Node ${process.version}`
  yield* Console.log(machine)
  // Many short rounds, because the speed of a shared machine changes from one second to the next.
  const comparison = yield* flags.quick ? compare(250, 21, false) : compare(250, 61, true)
  yield* Console.log(`\n${Report.ofComparison(comparison)}\n`)
  const scaling = flags.quick ? undefined : yield* scale(1500, 3)
  if (scaling !== undefined) yield* Console.log(`\n${Report.ofScaling(scaling)}`)
  save(flags.json, `${JSON.stringify({ ...comparison, ...scaling, machine }, null, 2)}\n`)
  save(flags.chart, Report.chart(comparison))
}))

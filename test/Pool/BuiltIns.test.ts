import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { ROOT } from "../support/bkpr.js"
import { app } from "../support/pools.js"

const host = `
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { WorkerIdentity as Identity } from ${JSON.stringify(`${ROOT}dist/Pool/Child/WorkerConfigProvider.js`)}
import * as Pool from ${JSON.stringify(`${ROOT}dist/Pool/Pool.js`)}
import { PoolApi as Supervision } from ${JSON.stringify(`${ROOT}dist/Pool/Services/PoolApi.js`)}

const tell = (value) => Effect.sync(() => console.error(JSON.stringify(value)))
const resident = Layer.scopedDiscard(Effect.gen(function* () {
  const { changes, children, restart } = yield* Supervision
  yield* tell({ ...yield* Identity, size: yield* Config.integer("size") })
  yield* Effect.addFinalizer(() => Effect.flatMap(children, tell))
  yield* changes.pipe(
    Stream.filter((list) => list[0]?.state === "ready"),
    Stream.runHead,
    Effect.zipRight(restart({ worker: "probe", onProgress: tell })),
    Effect.ensuring(Effect.sync(() => process.kill(process.pid, "SIGTERM"))),
    Effect.forkScoped
  )
}))
await Effect.runPromise(Pool.run({ poolId: "app", configDir: "config", foreground: true, debug: false, json: false }, {
  builtIns: [
    { names: ["keeper", "Perl::Keeper"], runs: "pool", load: async () => ({ default: resident }) },
    { names: ["off"], runs: "pool", load: async () => ({ default: Layer.die("it was turned off") }) }
  ]
}))
`

it.scopedLive("a service in the pool's process has its settings, restarts workers, and outlasts them", () =>
  Effect.gen(function* () {
    const workers = { "probe": { module: "../probe.js" }, "Perl::Keeper": { size: 7 }, "off": { worker_count: 0 } }
    const { env, folder } = yield* app({ pool: { workers }, files: { "host.js": host } })
    const { stderr } = yield* Effect.promise((signal) =>
      promisify(execFile)(process.execPath, ["host.js"], { cwd: folder, env, signal }))
    expect(stderr.trim().split("\n").map((line) => JSON.parse(line))).toMatchObject([
      { pool: "app", worker: "Perl::Keeper", size: 7 },
      { worker: "probe", done: 1, total: 1 },
      []
    ])
  }))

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
import * as Pool from ${JSON.stringify(`${ROOT}dist/Pool/Pool.js`)}
import { PoolApi, poolProcess } from ${JSON.stringify(`${ROOT}dist/Pool/Services/PoolApi.js`)}

const tell = (value) => Effect.sync(() => console.error(JSON.stringify(value)))
const service = Layer.scopedDiscard(Effect.gen(function* () {
  const { changes, children, restart } = yield* poolProcess
  const { pool, worker } = yield* PoolApi
  yield* tell({ pool, worker, size: yield* Config.integer("size") })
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
  loaders: {
    logtail: async () => ({ default: service }),
    supervisor: async () => ({ default: Layer.empty }),
    sinkhole: async () => ({ default: Layer.die("it was turned off") })
  }
}))
`

it.scopedLive("a service in the pool's process has its settings, restarts workers, and outlasts them", () =>
  Effect.gen(function* () {
    const name = "Beekeeper::Service::LogTail::Worker"
    const workers = { probe: { module: "../probe.js" }, [name]: { size: 7 }, sinkhole: { worker_count: 0 } }
    const { env, folder } = yield* app({ pool: { workers }, files: { "host.js": host } })
    const { stderr } = yield* Effect.promise((signal) =>
      promisify(execFile)(process.execPath, ["host.js"], { cwd: folder, env, signal }))
    expect(stderr.trim().split("\n").map((line) => JSON.parse(line))).toMatchObject([
      { pool: "app", worker: name, size: 7 },
      expect.stringMatching(/^\[1\/1\] probe: pid \d+ is ready/),
      []
    ])
  }))

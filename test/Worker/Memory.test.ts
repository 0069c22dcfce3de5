import { expect } from "@effect/vitest"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import { project } from "../support/bkpr.js"
import { test } from "../support/test.js"

/** The handlers wait until each call has started or been refused. */
const PROGRAM = `
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { Authorization, Bus, Client, Method, Service, Worker } from "effect-beekeeper"

const any = Method.call({ params: Schema.Unknown })
const Slow = Service.make("slow", { wait: any, pass: any })
const latch = Effect.unsafeMakeLatch()
const tags = []
let started = 0
const worker = Worker.layer(Slow, {
  wait: (list) => Effect.suspend(() => (started++, Effect.map(latch.await, () => void list.length))),
  pass: () => Effect.void
})

Effect.runPromise(Effect.gen(function* () {
  const slow = yield* Client.make(Slow)
  const list = Array(200_000).fill({})
  const call = Effect.catchAll(slow.wait(list), ({ _tag }) => Effect.succeed(tags.push(_tag)))
  const calls = yield* Effect.fork(Effect.all(Array(16).fill(call), { concurrency: "unbounded" }))
  while (started + tags.length < 16) yield* Effect.sleep(10)
  yield* slow.pass([{}])
  yield* Effect.zipRight(latch.open, calls)
  yield* Effect.all([slow.pass(list), slow.pass(list)])
  console.log(JSON.stringify({ started, tags }))
}).pipe(Effect.provide(Layer.provideMerge(worker, Layer.merge(Bus.layerMemory, Authorization.allowAll)))))
`

test("a worker refuses requests that, parsed, would fill its heap, and serves small and later ones", function* () {
  const { folder } = yield* project({ "main.js": PROGRAM })
  const args = ["--max-old-space-size=160", "--max-semi-space-size=2", "main.js"]
  const { stdout } = yield* Effect.promise((signal) =>
    promisify(execFile)(process.execPath, args, { cwd: folder, signal })
  )
  const { started, tags } = JSON.parse(stdout)
  expect(started).toBeGreaterThan(1)
  expect(new Set(tags)).toEqual(new Set(["Overloaded"]))
})

import { expect } from "@effect/vitest"
import { Effect, Fiber, Schema, Stream } from "effect"
import { Bus, Client, Method, Service } from "../../../src/index.js"
import { eventually } from "../../support/basics.js"
import { range } from "../../support/echo.js"
import { app, PASSWORD } from "../../support/pools.js"
import { test } from "../../support/test.js"

const Probe = Service.make("probe", { idle: Method.stream({ item: Schema.Number }) })

const pidsOf = (bkpr, event) => bkpr.events().filter((line) => line.endsWith(event)).map((line) => parseInt(line))

const killAll = (pids) => new Set(pids).forEach((pid) => process.kill(pid, "SIGKILL"))

test("the calls of two workers that are killed at once all run again side by side", function* () {
  const bkpr = yield* app({ worker: { worker_count: 2 } })
  yield* bkpr.pool()
  const { call } = yield* bkpr.connect
  const calls = yield* Effect.forEach(range(40), () => Effect.fork(call("wait")))
  yield* eventually(() => pidsOf(bkpr, "waiting").length === 40)
  expect(new Set(pidsOf(bkpr, "waiting")).size).toBe(2)
  killAll(pidsOf(bkpr, "waiting"))
  yield* eventually(() => pidsOf(bkpr, "waiting").length === 80)
  yield* bkpr.endWait
  expect(yield* Fiber.joinAll(calls)).toHaveLength(40)
})

test("a stream whose only worker is killed is not run by the next worker", function* () {
  const bkpr = yield* app()
  yield* bkpr.pool()
  const { call, context } = yield* bkpr.connect
  const probe = yield* Effect.provide(Client.make(Probe), context)
  const reading = yield* Effect.fork(Effect.flip(Stream.runDrain(probe.idle())))
  yield* bkpr.happened("streaming")
  // Its answer comes behind the stream's first frame.
  const { pid } = yield* call("who")
  killAll([pid])
  expect((yield* Fiber.join(reading))._tag).toBe("StreamBroken")
  expect((yield* call("work", 50)).pid).not.toBe(pid)
  expect(pidsOf(bkpr, "streaming")).toEqual([pid])
})

test("a stop counts the requests that the broker holds for a worker that has died", function* () {
  const bkpr = yield* app({ worker: { concurrency: 1, grace_period: 1 } })
  const pool = yield* bkpr.pool()
  const bus = yield* Effect.provide(Bus.Bus, (yield* bkpr.connect).context)
  const request = JSON.stringify({ jsonrpc: "2.0", method: "probe.wait", params: null })
  yield* Effect.forEach(range(20), () => bus.publish("req/backend/probe", request, { qos: 1 }))
  yield* bkpr.happened("waiting")
  yield* bkpr.write({ "probe.js": "throw new Error('no successor')" })
  killAll(pidsOf(bkpr, "waiting"))
  yield* pool.waitFor(/killed by SIGKILL/)
  yield* pool.kill("SIGTERM")
  const { stderr, stdout } = yield* pool.exit
  expect(stdout + stderr).toMatch(/\b20 requests were given up/)
})

test("a worker that blocks its event loop past the keep-alive says so in its log", function* () {
  const bkpr = yield* app()
  const bus = { bus_id: "backend", host: "127.0.0.1", port: bkpr.port, username: "me", password: PASSWORD }
  yield* bkpr.write({ "config/bus.config.json": [{ ...bus, keep_alive: 1 }] })
  const pool = yield* bkpr.pool()
  const { call } = yield* bkpr.connect
  yield* call("run", "for (const end = performance.now() + 2500; performance.now() < end;);")
  yield* pool.waitFor(/Lost bus .*The event loop of this process was blocked for at least [2-9].* raise the keep-alive/)
})

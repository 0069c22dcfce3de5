import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { spawnSync } from "node:child_process"
import { delivery } from "../../../src/Cli/Implementations/Doctor/DeliveryChecks.js"
import { statuses } from "../../../src/Cli/internal/BusConnection.js"
import { Bus, Method, Service, Worker } from "../../../src/index.js"
import { eventually } from "../../support/basics.js"
import { embedded, serve, start } from "../../support/buses.js"
import { app, workerSource } from "../../support/pools.js"
import { proxy } from "../../support/proxy.js"
import { test } from "../../support/test.js"
import { findTool, lacks } from "../../support/tools.js"
import { poolServices } from "./support.js"

const NAMES = ["a\x1bz", "a\rz", "a\0z", "a\x9bz", "a\\u001bz", "a\ud800z", "a\ud801z"]

const UNFIT = { name: "a b", type: "gauge", help: "", labels: "", values: [1] }

const STRANGERS = [
  null,
  { bkpr: "metrics" },
  { bkpr: "metrics", snapshot: { series: [null], dropped: 0 } },
  { bkpr: "metrics", snapshot: { series: [UNFIT], dropped: 0 } },
  { bkpr: "subscribed" },
  { bkpr: "subscribed", value: "no" },
  { bkpr: "delivery", undelivered: 7 }
]

const PREAMBLE = `
import * as Metric from "effect/Metric"
for (const name of ${JSON.stringify(NAMES)}) {
  const values = Metric.counter("values_total", { description: "Help \\x1b\\r\\0." })
  Effect.runSync(Metric.increment(Metric.tagged(values, "v", name)))
  Effect.runSync(Metric.increment(Metric.tagged(Metric.counter("keys_total", { description: "Keys." }), name, "v")))
  Effect.runSync(Metric.set(Metric.gauge("named_" + name, { description: "Names." }), 1))
}
`

describe.concurrent("health", () => {
  test("and metrics hold up to a broker that delivers nothing, a busy worker, odd names and foreign IPC messages", function* () {
    const link = yield* proxy((yield* embedded()).port)
    const bkpr = yield* app({
      worker: { concurrency: 1 },
      pool: { metrics_port: 0, use_toybroker: false },
      files: {
        "probe.js": workerSource("v1", PREAMBLE),
        "config/bus.config.json": [{ bus_id: "backend", url: link.url }]
      }
    })
    const pool = yield* bkpr.pool()
    const [url] = yield* pool.waitFor(/http:\/\/127\.0\.0\.1:\d+/)
    const get = (path: string) =>
      Effect.promise(async () => {
        const response = await fetch(url + path, { headers: { connection: "close" } })
        return { status: response.status, text: await response.text() }
      })
    const health = (status: number) => eventually(Effect.filterOrFail(get("/health"), (now) => now.status === status))
    const tools = Effect.all([bkpr.run(["check"]), bkpr.run(["doctor", "--json"])], { concurrency: 2 }).pipe(
      Effect.map(([check, { code, stdout }]) => ({
        check,
        doctor: { code, ...JSON.parse(stdout).find(({ check }) => check === "supervisor") }
      }))
    )

    const code = `for (const each of ${JSON.stringify(STRANGERS)}) process.send(each); console.log("all" + " sent")`
    expect((yield* bkpr.run(["call", "probe.run", JSON.stringify(code)])).code).toBe(0)
    yield* pool.waitFor(/all sent/)
    const busy = yield* Effect.fork(bkpr.run(["call", "probe.wait"]))
    yield* bkpr.happened("waiting")
    const message = "A supervisor knows of 2 workers, and requests get to 1 service and back"
    expect(yield* tools).toMatchObject({ check: { code: 0 }, doctor: { code: 0, message } })
    expect(yield* get("/health")).toEqual({ status: 200, text: `{"ready":true,"problems":[]}\n` })
    yield* Effect.zipRight(bkpr.endWait, Fiber.join(busy))

    const { text: page } = yield* eventually(Effect.filterOrFail(get("/metrics"), ({ text }) => text.includes(`"run"`)))
    expect(page.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\ufffd]/u)
    const lines = (start: string) => page.split("\n").filter((line) => line.startsWith(start))
    expect(lines("values_total").map((line) => line.slice(-2))).toEqual(NAMES.map(() => " 1"))
    expect(lines("keys_total")).toContain(`keys_total{pool="app",worker="probe",a_z="v"} 6`)
    expect(lines("values_total")).toContain(`values_total{pool="app",worker="probe",v="a\\\\u001bz"} 1`)
    // The probes are not among the calls.
    expect(lines("bkpr_calls_total").filter((line) => !line.endsWith(" 0")).sort()).toEqual([
      `bkpr_calls_total{pool="app",worker="probe",method="run",service="probe"} 1`,
      `bkpr_calls_total{pool="app",worker="probe",method="wait",service="probe"} 1`
    ])
    if (!lacks("promtool")) {
      const check = spawnSync(findTool("promtool")!, ["check", "metrics"], { input: page, encoding: "utf8" })
      expect([check.status, check.stdout + check.stderr]).toEqual([0, ""])
    }

    link.tamper = ({ packet }) => packet.cmd === "publish" && packet.topic === "req/backend/probe" ? null : undefined
    const why = expect.stringContaining("a request to probe does not get to probe")
    expect(yield* tools).toMatchObject({ check: { code: 1, stderr: why }, doctor: { code: 1, message: why } })
    expect((yield* health(503)).text).toEqual(why)

    // Only the services of the pool's own process.
    link.tamper = ({ packet }) => packet.topic?.startsWith("req/backend/_bkpr/logtail") ? null : undefined
    expect(JSON.parse((yield* bkpr.run(["check", "--json"])).stdout).problems)
      .toContain("the broker is connected, but a request to _bkpr.logtail does not get to the pool and back")
    link.tamper = () => {}
    yield* eventually(Effect.map(bkpr.run(["check"]), ({ code }) => code === 0))
    yield* health(200)
    expect(pool.output.stdout).not.toMatch(/ (error|warning) /)
  })

  test("fails in doctor for a worker that reports and gets nothing, and only warns of one that is gone", function* () {
    const { port, url } = yield* embedded()
    const here = Effect.provide((yield* start(Bus.layer(url))).context)
    yield* here(poolServices("shop"))
    const [deaf, gone] = yield* Effect.forEach(["deaf", "gone"], Effect.fnUntraced(function* (name) {
      const link = yield* proxy(port)
      const layer = Worker.layer(Service.make(name, { ping: Method.call() }), { ping: () => Effect.void })
      yield* serve(Layer.provide(layer, Bus.layer(link.url)))
      yield* Effect.addFinalizer(() => Effect.sync(() => link.tamper = () => {}))
      return link
    }))
    const found = yield* eventually(here(Effect.filterOrFail(statuses({}), ({ length }) => length === 3)))
    deaf.tamper = ({ packet, toBroker }) => packet.cmd === "publish" && !toBroker ? null : undefined
    gone.tamper = ({ packet }) => packet.cmd === "publish" ? null : undefined
    const verdict = (name: string) =>
      here(delivery(found.flatMap((each) => each.class === name ? [{ ...each, host: "h\n\x1b" }] : [])))
    const where = `(pid ${process.pid} on h\\n\\u001b)`
    expect(yield* Effect.forEach(["deaf", "gone"], verdict, { concurrency: 2 })).toMatchObject([
      { outcome: "fail", message: expect.stringContaining(`no request gets to deaf ${where}`) },
      { outcome: "warn", message: `No answer from gone ${where}` }
    ])
    // What is cut off leaves the table by itself.
    yield* eventually(here(Effect.map(statuses({}), (now) => now.every((each) => each.class !== "gone"))))
  })
})

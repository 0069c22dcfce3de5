import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import { rmSync } from "node:fs"
import { join } from "node:path"
import * as MetricsServer from "../../../src/Pool/Services/Metrics/MetricsServer.js"
import { eventually, freePort } from "../../support/basics.js"
import { app, workerSource } from "../../support/pools.js"
import { findTool, lacks } from "../../support/tools.js"
import { connect } from "./Gateway/support.js"

const OWN_METRICS = `
import { Metric, MetricBoundaries } from "effect"
Effect.runSync(Effect.all([
  Metric.increment(Metric.counter("shop.boots", { incremental: true }).pipe(Metric.tagged("worker", 'a"b\\\\\\n'))),
  Metric.set(Metric.gauge("stock"), 3),
  Metric.update(Metric.frequency("colours"), "red"),
  Metric.update(Metric.histogram("basket", MetricBoundaries.fromIterable([1, 10])), 5),
  Metric.set(Metric.gauge("basket_count"), 1),
  Metric.update(Metric.summary({ name: "wait", maxAge: 1000, maxSize: 9, error: 0.1, quantiles: [0.5] }), 2),
  Effect.forEach(Array.from({ length: 3000 }), (_, n) => Metric.increment(Metric.tagged(Metric.counter("users_total"), "id", "" + n)))
]))
if (existsSync("broken")) throw new Error("cannot boot")
`

it.scopedLive.skipIf(lacks("promtool"))(
  "a pool serves its workers' metrics, whose counters outlive them, and its health",
  () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ pool: { metrics_port: 0 }, files: { "probe.js": workerSource("v1", OWN_METRICS) } })
      const pool = yield* bkpr.pool()
      const [url] = yield* pool.waitFor(/http:\/\/127\.0\.0\.1:\d+/)
      const get = (path: string, method = "GET") =>
        Effect.promise(() =>
          fetch(url + path, { method, headers: { connection: "close" } }).then(async (response) => ({
            status: response.status,
            text: await response.text()
          }))
        )
      const health = (status: number) =>
        eventually(Effect.filterOrFail(get("/health"), (found) => found.status === status))
      const lines = Effect.map(
        get("/metrics"),
        ({ text }) => text.replaceAll(`pool="app",worker="probe"`, "…").split("\n")
      )
      // A scrape gives the last figures of a process that is slow to answer.
      const shows = (expected: Array<unknown>) =>
        eventually(Effect.tap(lines, (page) => expect(page).toEqual(expect.arrayContaining(expected))))
      const { call } = yield* bkpr.connect

      const [{ pid }] = yield* Effect.replicateEffect(call("who"), 3)
      const page = yield* shows([
        `bkpr_ready{pool="app"} 1`,
        `bkpr_calls_total{…,method="who",service="probe"} 3`,
        `shop_boots_total{…,exported_worker="a\\"b\\\\\\n"} 1`,
        `stock{…,process="0"} 3`,
        `colours_total{…,key="red"} 1`,
        `basket_bucket{…,le="10"} 1`,
        `wait_sum{…} 2`,
        expect.stringMatching(/^bkpr_dropped_series\{…,process="0"\} 10\d\d$/)
      ])
      const check = spawnSync(findTool("promtool")!, ["check", "metrics"], {
        input: (yield* get("/metrics")).text,
        encoding: "utf8"
      })
      expect([check.status, check.stdout + check.stderr]).toEqual([0, ""])
      expect(page.filter((line) => line.startsWith("users_total")).length).toBeLessThan(2000)
      expect([(yield* health(200)).text, (yield* get("/")).status, (yield* get("/metrics", "POST")).status])
        .toEqual([`{"ready":true,"problems":[]}\n`, 404, 405])

      // One process is killed, and the next stops with a call that no scrape has seen.
      yield* bkpr.write({ broken: "" })
      process.kill(pid, "SIGKILL")
      expect((yield* health(503)).text).toContain("no process of probe is subscribed")
      yield* eventually(
        Effect.map(bkpr.run(["top"]), ({ stdout }) => expect(stdout).toMatch(/^probe +0 .* [1-9]\d* +\S.*$/m))
      )
      rmSync(join(bkpr.folder, "broken"))
      yield* Effect.all([health(200), call("who"), bkpr.run(["reload"]), call("who")])
      yield* shows([
        `bkpr_calls_total{…,method="who",service="probe"} 5`,
        `basket_count{…} 3`,
        expect.stringMatching(/^bkpr_restarts_total\{…\} [1-9]/)
      ])
    })
)

it.scopedLive("a client that sends requests far ahead of their answers is cut off before they pile up", () =>
  Effect.gen(function* () {
    const port = yield* freePort
    let asked = 0
    const status = Effect.suspend(() => (asked++, Effect.never))
    yield* MetricsServer.start({ host: "127.0.0.1", port, status, isOnline: () => true })
    const { closed, socket } = yield* connect(port)
    socket.write("GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n".repeat(1000))
    yield* closed
    expect(asked).toBeLessThanOrEqual(16)
  }))

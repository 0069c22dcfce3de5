import { describe, expect } from "@effect/vitest"
import { Clock, Effect, Fiber, Layer, Metric, MetricBoundaries } from "effect"
import { EventEmitter } from "node:events"
import { currentConnection } from "../../../src/Bus/Driver.js"
import { Bus, Client } from "../../../src/index.js"
import * as DashboardData from "../../../src/Pool/Services/Dashboard/DashboardData.js"
import { problemsOf } from "../../../src/Pool/Services/Metrics/HealthCheck.js"
import { MetricsCollector } from "../../../src/Pool/Services/Metrics/MetricsCollector.js"
import { snapshot } from "../../../src/Pool/Services/Metrics/MetricsSnapshot.js"
import * as PrometheusText from "../../../src/Pool/Services/Metrics/PrometheusText.js"
import { CallRejecter } from "../../../src/Pool/Services/Sinkhole/CallRejecter.js"
import { eventually } from "../../support/basics.js"
import { tester } from "../../support/test.js"
import { admin, announce, REFUSE_AT_ONCE, poolServices, system } from "./support.js"

const test = tester({ layer: Bus.layerMemory })

const MINUTE = 60_000
const MIB = 1024 * 1024

/** The live clock, whose monotonic time a test can move ahead. */
const clockWithSkips = () => {
  const live = Clock.make()
  let skipped = 0n
  const clock = Object.assign(Clock.make(), { unsafeCurrentTimeNanos: () => live.unsafeCurrentTimeNanos() + skipped })
  return { onClock: Effect.withClock(clock), skip: (millis: number) => skipped += BigInt(millis) * 1_000_000n }
}

/** The live clock, but its time of day stands still, and with it the age of a cache's entries. */
const onStoppedWallClock = Effect.withClock(Object.assign(Clock.make(), { unsafeCurrentTimeMillis: () => 1e12 }))

const log = (message: string) =>
  Effect.flatMap(Bus.Bus, (bus) => bus.publish("log/7/s", JSON.stringify({ params: { level: 7, message, tstamp: 1 } })))

const tail = (query: object) =>
  Effect.map(admin("logtail.tail", query), (found) => found.map(({ message }) => message as string))

const isRefused = (service: string) =>
  Effect.map(Effect.flip(Client.call(`${service}.add`)), ({ _tag }) => _tag === "MethodNotAvailable")

describe("a log tail", () => {
  test("keeps 10,000 entries, answers with 10 and up to 5,000, and takes patterns of 500 characters", function* () {
    yield* poolServices("a")
    yield* Effect.forEach(Array(10_001).keys(), (n) => log(`${n}`))
    yield* eventually(Effect.map(tail({}), (found) => expect([found.length, found.at(-1)]).toEqual([10, "10000"])))
    expect(yield* tail({ message: "^[01]$" })).toEqual(["1"])
    expect(yield* tail({ count: 6_000 })).toHaveLength(5_000)
    expect(yield* tail({ message: "x".repeat(500) })).toEqual([])
    expect((yield* Effect.flip(tail({ message: "x".repeat(501) }))).message).toContain("over 500 characters")
  })

  test("keeps 32 Mi characters and answers with 2 MiB, and the dashboard shows 8,000 of an entry", function* () {
    yield* poolServices("a")
    for (let n = 0; n <= 1_024; n++) {
      yield* log(`${n} `.padEnd(32 * 1024, "x"))
      // Or the broker would drop what the log tail has not read yet.
      if (n % 32 === 0) yield* eventually(Effect.map(tail({ count: 1 }), ([last]) => last.startsWith(`${n} `)))
    }
    expect((yield* tail({ message: "^[01] " })).map((text) => text.slice(0, 2))).toEqual(["1 "])
    expect(yield* tail({ count: 100 })).toHaveLength(63)
    const [entry] = yield* (yield* DashboardData.make).log({ message: "1024" })
    expect(entry.message).toBe(`${"1024 ".padEnd(8_000, "x")}…`)
  })
})

describe("the sinkhole", () => {
  test("keeps 10,000 fired requests or 4 MiB, for 10 minutes", function* (logs) {
    const connection = yield* currentConnection
    const { onClock, skip } = clockWithSkips()
    const dropped = (service: string) =>
      logs.splice(0).map((line) => line.replace(` fire-and-forget requests to ${service}, which has no worker`, ""))
    for (const [service, count, size] of [["many", 10_001, 1], ["large", 4, MIB]] as const) {
      const [rejecter, stop] = [new CallRejecter(connection, service), yield* Effect.makeLatch()]
      const running = yield* Effect.fork(onClock(rejecter.run(Effect.succeed(false), stop)))
      const fire = Client.fire(`${service}.add`, "x".repeat(size))
      yield* eventually(fire)
      for (let left = count - 1; left > 0; left -= 1_000) {
        yield* Effect.replicateEffect(fire, Math.min(left, 1_000), { concurrency: 100 })
        expect(yield* isRefused(service)).toBe(true)
      }
      yield* Effect.zipRight(stop.open, Fiber.join(running))
      skip(8 * MINUTE)
      yield* onClock(rejecter.flush(false))
      expect(dropped(service)).toEqual(["Dropped 1"])
      skip(2 * MINUTE)
      yield* onClock(rejecter.flush(false))
      expect(dropped(service)).toEqual([`Dropped ${count - 1}`])
    }
  })

  test("refuses the calls of 100 services at a time, each for a day", function* (logs) {
    const { onClock, skip } = clockWithSkips()
    yield* onClock(poolServices("a", REFUSE_AT_ONCE))
    yield* announce(...Array.from({ length: 101 }, (_, n) => `s${n}`))
    const logged = (pattern: RegExp) => logs.filter((line) => pattern.test(line)).length
    yield* Effect.forEach(Array(100).keys(), (n) => eventually(Client.fire(`s${n}.add`)))
    expect(logged(/^No worker serves/)).toBe(100)
    skip(24 * 60 * MINUTE)
    yield* eventually(() => logged(/are no longer refused$/) === 100)
  })

  test("is off with a worker_count of 0", function* () {
    yield* poolServices("a", { sinkhole: { worker_count: 0 } })
    const bus = yield* Bus.Bus
    const notice = bus.publish("msg/backend/_bkpr/sinkhole/unserviced_queues", "{}", { qos: 1 })
    expect((yield* notice).unheard).toBe(true)
    yield* poolServices("b")
    expect((yield* notice).unheard).toBe(false)
  })
})

test("a built-in service that cannot start fails its pool only where it is listed", function* (logs) {
  const broken = { logtail: async () => ({ default: Layer.fail("no room") }) }
  const others = { supervisor: { worker_count: 0 }, sinkhole: { worker_count: 0 } }
  yield* poolServices("a", others, [], broken)
  expect(logs).toEqual(["The logtail service failed: no room. The pool goes on without it."])
  expect((yield* Effect.flip(poolServices("b", { ...others, logtail: {} }, [], broken))).message)
    .toContain("no room")
})

describe("the registries", () => {
  test("know 10,000 processes, of which the dashboard lists 1,000 and totals all but the pools' own", function* () {
    yield* onStoppedWallClock(poolServices("a"))
    const usual = { class: "w", host: "h", pool: "p", load: 1, mem: 1 }
    const report = (pid: number) =>
      system("worker_status", { ...usual, pid, ...pid === 1 && { class: "hot", load: 90 } })
    yield* Effect.forEach(Array(9_999).keys(), report, { concurrency: 64, discard: true })
    expect(yield* Effect.flip(report(9_999))).toMatchObject({ _tag: "Overloaded" })
    const monitor = yield* DashboardData.make
    const state = Effect.filterOrFail(monitor.state("", 0), ({ fleet, history }) => fleet && history.length > 0)
    const { fleet, history } = yield* eventually(state)
    expect([fleet!.pools.flatMap(({ processes }) => processes).length, fleet!.unlisted]).toEqual([1_000, 9_000])
    expect(history[0]).toMatchObject({ cps: 0, load: 90, mem: 9_999 })
  })
})

describe("a pool's metrics", () => {
  test("leave out a histogram of over 100 buckets and a second type of one name, and cut long labels", function* () {
    const histogram = (name: string, count: number) =>
      Metric.update(Metric.histogram(name, MetricBoundaries.fromIterable(Array(count).keys())), 1)
    yield* Effect.all([
      histogram("t.fine", 100),
      histogram("t.finer", 101),
      Metric.increment(Metric.tagged(Metric.counter("t.level"), "v", "x".repeat(257))),
      histogram("t.level", 1)
    ])
    const { dropped, series } = snapshot()
    const page = yield* PrometheusText.render(series.filter(({ name }) => name.startsWith("t_")), "")
    expect([dropped, page.match(/^# TYPE .*/gm)]).toEqual([1, ["# TYPE t_fine histogram", "# TYPE t_level gauge"]])
    expect(page.match(/^t_level.*/gm)).toEqual([`t_level{v="${"x".repeat(256)}"} 1`])
  })

  test("and health go by the last report of a blocked process, and one healthy process is enough", function* () {
    const collector = new MetricsCollector()
    const [old, fresh] = [1, 2].map((pid) => Object.assign(new EventEmitter(), { pid, send: () => {} }))
    for (const child of [old, fresh]) collector.attach("cart", child as never)
    const series = [{ name: "n_total", type: "counter", help: "", labels: "", values: [7] }]
    old.emit("message", { bkpr: "subscribed", value: true })
    old.emit("message", { bkpr: "metrics", snapshot: { series, dropped: 0 } })
    yield* collector.refresh
    expect([...collector.store.series()][0]).toMatchObject({ name: "n_total", values: [7] })

    const children = [{ pid: 1, state: "ready" }, { pid: 2, state: "starting" }]
      .map((child) => ({ ...child, worker: "cart", restarts: 0 }))
    const problems = (isOnline: boolean) => problemsOf({ state: "running", children }, isOnline, collector)
    expect([problems(true), problems(false)]).toEqual([[], ["the bus is not connected"]])
  })
})

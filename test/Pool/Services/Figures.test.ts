import { describe, expect, vi } from "@effect/vitest"
import { Effect, Metric, Redacted } from "effect"
import * as DroppedRequests from "../../../src/Bus/internal/DroppedRequests.js"
import { linesOf } from "../../../src/Cli/Implementations/Top/TopTable.js"
import { statuses } from "../../../src/Cli/internal/BusConnection.js"
import { Bus, Client } from "../../../src/index.js"
import * as DashboardData from "../../../src/Pool/Services/Dashboard/DashboardData.js"
import * as DashboardServer from "../../../src/Pool/Services/Dashboard/DashboardServer.js"
import { rowsOf } from "../../../src/Pool/Services/Registry/Client/StatusRows.js"
import { MethodMetrics } from "../../../src/Worker/Monitoring/MethodMetrics.js"
import * as RateSampler from "../../../src/Worker/Monitoring/RateSampler.js"
import { ConcurrencyLimiter } from "../../../src/Worker/Serving/ConcurrencyLimiter.js"
import { eventually } from "../../support/basics.js"
import { take } from "../../support/buses.js"
import { chromium } from "../../support/chromium.js"
import { tester } from "../../support/test.js"
import { lacks } from "../../support/tools.js"
import { admin, announce, REFUSE_AT_ONCE, poolServices, system } from "./support.js"

const test = tester({ layer: Bus.layerMemory })

const HOUR = 3600_000

const log = (message: string, tstamp: number) =>
  Effect.flatMap(Bus.Bus, (bus) =>
    bus.publish("log/7/s", JSON.stringify({ params: { level: 7, service: "s\x1b", host: "h\r", message, tstamp } })))

/** Sets this process's wall clock off by some milliseconds, until the scope ends. */
const wallClock = Effect.suspend(() => {
  const real = Date.now
  let offset = 0
  Date.now = () => real() + offset
  return Effect.as(Effect.addFinalizer(() => Effect.sync(() => Date.now = real)), (millis) => offset = millis)
})

describe("the figures", () => {
  /** By metric and method, with the durations as their count and their sum. */
  const read = () => {
    const values: Record<string, number> = {}
    for (const { metricKey: { name, tags }, metricState: state } of Metric.unsafeSnapshot()) {
      if (!name.startsWith("bkpr_")) continue
      const key = `${name.slice(5)} ${tags.filter(({ key }) => key !== "service").map(({ value }) => value).join(" ")}`
      values[key] = (values[key] ?? 0) + Number(state.count ?? state.value)
      values.seconds = (values.seconds ?? 0) + (state.sum ?? 0)
    }
    return values
  }
  const since = (before) =>
    Object.fromEntries(
      Object.entries(read()).map(([key, value]) => [key, value - (before[key] ?? 0)]).filter(([, value]) => value !== 0)
    )

  test("of the supervisor, log tail, sinkhole and dashboard count what each did, for as long as it took", function* () {
    const pool = yield* poolServices("a")
    const [before, startedAt] = [read(), performance.now()]
    yield* Effect.replicateEffect(system("worker_status", { ...pool.place, class: "w", pid: 7 }), 3)
    yield* Effect.flip(Client.call("_bkpr.logtail.tail"))
    yield* Effect.zipRight(log("one", 1), announce())
    const monitor = yield* DashboardData.make
    yield* monitor.log({})
    const { seconds, ...counts } = yield* eventually(() => {
      const now = since(before)
      return "duration_seconds get_workers_status" in now && "duration_seconds unserviced_queues" in now && now
    })
    expect(counts).toEqual({
      "calls_total worker_status": 3,
      "duration_seconds worker_status": 3,
      "calls_total get_workers_status": 1,
      "duration_seconds get_workers_status": 1,
      "calls_total tail": 2,
      "duration_seconds tail": 2,
      "errors_total tail NotAuthorized": 1,
      "notifications_total unserviced_queues": 1,
      "duration_seconds unserviced_queues": 1
    })
    // Two of them may overlap.
    expect(seconds).toBeGreaterThan(0)
    expect(seconds).toBeLessThan(2 * (performance.now() - startedAt) / 1000)
  })

  test("of a sample are rates, latencies and the share of the slots in use, and none once it is idle", function* () {
    let now = 1_000_000
    const clocks = [
      vi.spyOn(performance, "now").mockImplementation(() => now),
      vi.spyOn(performance, "eventLoopUtilization").mockReturnValue({ active: 0, idle: 0, utilization: 0 })
    ]
    const limiter = new ConcurrencyLimiter(4)
    const sample = RateSampler.make(() => [limiter])
    const metrics = new MethodMetrics("s", "m", false)
    const starts = [metrics.onStart(), metrics.onStart()]
    now += 2000
    starts.forEach((at) => metrics.onEnd(at))
    metrics.onError("Failed")
    now += 2000
    const busy = sample()
    now += 5000
    const idle = sample()
    const stream = metrics.onStart()
    limiter.running = 1
    now += HOUR
    const during = sample()
    metrics.onEnd(stream)
    limiter.running = 0
    now += 5000
    const after = sample()
    const gateway = new MethodMetrics("_bkpr.gateway", "forward", false)
    const forwarded = gateway.onStart()
    now += 2000
    gateway.onEnd(forwarded)
    const waiting = sample()
    clocks.forEach((clock) => clock.mockRestore())
    expect(busy).toMatchObject({ cps: 0.5, nps: 0, err: 0.25, load: 25, latency: [[1, 2.5, 2]] })
    expect(idle).toMatchObject({ cps: 0, nps: 0, err: 0, load: 0, latency: [] })
    expect([during.load, after.load]).toEqual([25, 25])
    expect(waiting).toMatchObject({ cps: 0.5, load: 0, latency: [[1, 2.5, 1]] })
  })

  test("of top and the dashboard show control characters as escapes", function* () {
    yield* poolServices("a")
    const name = "w\x1b[2J\r\0\u202e"
    yield* system("worker_status", { class: name, host: name, pool: name, pid: 7, queue: [name] })
    yield* log(name, 1)
    const monitor = yield* DashboardData.make
    const { fleet } = yield* monitor.state("", 0)
    const [entry] = yield* eventually(Effect.filterOrFail(monitor.log({}), ({ length }) => length > 0))
    const { host, name: pool } = fleet!.pools[1]
    expect([fleet!.workers[1].class, host, pool, fleet!.services[0].name, entry.message])
      .toEqual(Array(5).fill("w\\u001b[2J\\r\\u0000\\u202e"))
    const rest = [...linesOf(rowsOf(yield* statuses({}), true), true, Infinity), entry.service, entry.source]
    expect(rest.join("")).not.toMatch(/[\p{Cc}\u202e]/u)
  })
})

describe("the sinkhole", () => {
  test("counts the requests that it drops at its pool's stop as given up", function* (logs) {
    const pool = yield* poolServices("a", REFUSE_AT_ONCE)
    yield* announce("cart")
    yield* eventually(Client.fire("cart.add", 1))
    yield* Effect.replicateEffect(Client.fire("cart.add", 1), 4)
    expect(yield* Effect.flip(Client.call("cart.add", 1))).toMatchObject({ _tag: "MethodNotAvailable" })
    const before = DroppedRequests.total()
    yield* pool.close
    yield* eventually(() => logs.includes("Dropped 5 fire-and-forget requests to cart, which has no worker"))
    expect(DroppedRequests.total() - before).toBe(5)
  })
})

describe("when the wall clock steps an hour", () => {
  test("the sinkhole steps in on time, and keeps what it holds", function* (logs) {
    const step = yield* wallClock
    const pool = yield* poolServices("a", { sinkhole: { refuse_after: 0.3 } })
    yield* announce("cart")
    yield* admin("supervisor.get_workers_status")
    step(-HOUR)
    yield* eventually(Client.fire("cart.add", 1))
    yield* Effect.flip(Client.call("cart.add", 1))
    step(HOUR)
    const taker = yield* (yield* Bus.Bus).subscribe("$share/BKPR/req/backend/cart")
    yield* system("worker_status", { ...pool.place, class: "cart", pid: 7, queue: ["cart"] })
    expect(JSON.parse((yield* take(taker.messages, 1))[0].text).method).toBe("cart.add")
    expect(logs.filter((line) => line.startsWith("Dropped"))).toEqual([])
  })

  test("the dashboard stays current, and its page keeps its charts and uptimes", function* () {
    const step = yield* wallClock
    const pool = yield* poolServices("a")
    const token = "a-token-of-some-length"
    const settings = yield* DashboardServer.check({ port: 0, token: Redacted.make(token) } as never)
    const url = yield* DashboardServer.serve(settings)
    const state = (since: number) =>
      Effect.promise(() =>
        fetch(`${url}api/state?since=${since}`, { headers: { authorization: `Bearer ${token}` } }).then((r) => r.json())
      )
    const report = (mem: number) => system("worker_status", { ...pool.place, class: "w", pid: 7, mem: mem * 1024 })
    const browser = lacks("chromium") ? undefined : yield* chromium
    const page = yield* Effect.promise(async () => browser?.open(`${url}#token=${token}`))
    const charted = (text: string) =>
      Effect.promise(async () => page?.locator("figure", { hasText: "Memory" }).getByText(text).waitFor())
    yield* charted("0 MiB")
    const [first] = (yield* eventually(Effect.filterOrFail(state(0), ({ history }) => history.length > 0))).history

    step(-HOUR)
    yield* report(77)
    yield* eventually(Effect.map(state(first.at), ({ history }) => history.at(-1).mem === 77 * 1024))
    yield* charted("77 MiB")
    for (const offset of [-HOUR, HOUR]) {
      step(offset)
      const { history, now } = yield* state(0)
      expect(Math.abs(history[0].at - first.at - offset)).toBeLessThan(1000)
      expect(now - history.at(-1).at).toBeLessThan(HOUR / 10)
    }
    yield* pool.has()
    yield* eventually(Effect.map(state(0), ({ fleet, now }) => {
      const { startedAt } = fleet.pools[0].processes.find((each) => each.class === "supervisor")
      expect(Math.abs(now - startedAt - performance.now())).toBeLessThan(5000)
    }))
  })
})

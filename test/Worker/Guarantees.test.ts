// The rows of docs/guarantees.md that no test of a single feature shows, with the default figures.
import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Stream, TestClock } from "effect"
import * as DroppedRequests from "../../src/Bus/internal/DroppedRequests.js"
import { Authorization, Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { brokers, rawCall, serve, take } from "../support/buses.js"
import { anything, echoClient, echoWorker, range } from "../support/echo.js"
import { mosquitto } from "../support/mosquitto.js"
import { proxy } from "../support/proxy.js"
import { tester } from "../support/test.js"
import { lacks } from "../support/tools.js"

const Jobs = Service.make("jobs", {
  run: Method.call(anything),
  again: Method.call({ ...anything, idempotent: true }),
  pay: Method.call({ ...anything, interruptible: false }),
  news: Method.notification({ params: anything.params })
})

const jobs = (handler, options) =>
  Worker.layer(Jobs, { run: handler, again: handler, pay: handler, news: handler }, options)

const outcome = (call) => Effect.catchAll(call, ({ _tag }) => Effect.succeed(_tag))

describe("a stop, with the default grace period", () => {
  const test = tester({ layer: Bus.layerMemory, onTestClock: true })

  /** Gives the effect that begins the worker's stop, and the fiber that ends with it. */
  const stoppable = (services) =>
    Effect.gen(function* () {
      const onReady = yield* Effect.makeLatch()
      const layer = Layer.provide(services, Authorization.allowAll)
      const worker = yield* Effect.fork(Worker.run(layer, { onReady: onReady.open }))
      yield* onReady.await
      return Effect.zipRight(TestClock.adjust(0), Effect.fork(Fiber.interrupt(worker)))
    })

  test("passes waiting calls on at 15 s, and interrupts every handler at 30 s", function* () {
    const events = []
    const stuck = (name) =>
      Effect.onInterrupt(Effect.never, () => Effect.sync(() => events.push(`${name} interrupted`)))
    const stop = yield* stoppable(jobs(stuck, { concurrency: 3, maxWaiting: 1 }))
    const client = yield* Client.make(Jobs)
    const calls = yield* Effect.forEach(
      [client.run("plain"), client.again("idempotent"), client.pay("payment"), client.run("waiting")],
      (call) => Effect.fork(outcome(call))
    )
    const [before, stopping] = [DroppedRequests.total(), yield* stop]
    yield* TestClock.adjust(0)
    yield* serve(jobs((name) => Effect.sync(() => (events.push(`${name} ran elsewhere`), name))))
    for (const [millis, expected] of [
      [14_999, []],
      [1, ["waiting ran elsewhere"]],
      [14_999, []],
      [1, ["idempotent interrupted", "idempotent ran elsewhere", "payment interrupted", "plain interrupted"]]
    ]) {
      yield* TestClock.adjust(millis)
      expect(events.splice(0).sort()).toEqual(expected)
    }
    expect(yield* Fiber.joinAll(calls)).toEqual(["ServerError", "idempotent", "ServerError", "waiting"])
    yield* Fiber.join(stopping)
    expect(DroppedRequests.total() - before).toBe(2)
  })

  test("releases the worker's resources 2 s later, although a handler cannot be interrupted", function* () {
    let isReleased = false
    const resource = Layer.scopedDiscard(Effect.addFinalizer(() => Effect.sync(() => isReleased = true)))
    const stop = yield* stoppable(Layer.provide(jobs(() => Effect.uninterruptible(Effect.sleep("1 hour"))), resource))
    yield* Client.fire("jobs.run")
    const [before, stopping] = [DroppedRequests.total(), yield* stop]
    yield* TestClock.adjust(31_999)
    expect(isReleased).toBe(false)
    yield* TestClock.adjust(1)
    yield* Fiber.join(stopping)
    expect(isReleased).toBe(true)
    yield* TestClock.adjust("1 hour")
    expect(DroppedRequests.total() - before).toBe(1)
  })

  test("counts each request that it gives up, and runs all the others", function* (logs) {
    let finished = 0
    const stop = yield* stoppable(jobs(() => Effect.map(Effect.sleep(700), () => finished++), { concurrency: 1 }))
    for (const index of range(100)) yield* Client.fire("jobs.run", index)
    const batch = JSON.stringify(range(3).map(() => ({ jsonrpc: "2.0", method: "jobs.run" })))
    yield* (yield* Bus.Bus).publish("req/backend/jobs", batch, { qos: 1 })
    const [before, stopping] = [DroppedRequests.total(), yield* stop]
    yield* TestClock.adjust("32 seconds")
    yield* Fiber.join(stopping)
    expect([finished, DroppedRequests.total() - before]).toEqual([42, 61])
    expect(logs.filter((line) => line.includes("was given up"))).toHaveLength(59)
  })
})

describe("the bounds of a worker", () => {
  const test = tester({ layer: Bus.layerMemory })

  /** A serial worker that is busy until `release`. */
  const busy = (options) =>
    Effect.gen(function* () {
      const [ran, latch] = [[], yield* Effect.makeLatch()]
      const handler = (params) => Effect.map(latch.await, () => void ran.push(params?.length ?? params))
      yield* serve(jobs(handler, { concurrency: 1, ...options }))
      yield* Client.fire("jobs.run", -1)
      return { ran, release: latch.open, bus: yield* Bus.Bus }
    })
  const request = (method, params, id) => JSON.stringify({ jsonrpc: "2.0", method: `jobs.${method}`, params, id })

  test("10,000 calls wait where the broker sends more than it may, and the next is an overload", function* () {
    const { bus, ran, release } = yield* busy()
    // No window holds a message of QoS 0 back.
    for (const index of range(10_000)) yield* bus.publish("req/backend/jobs", request("run", index))
    expect(JSON.parse((yield* rawCall("jobs", request("run", 0, 1), { qos: 0 })).text).error.code).toBe(-31603)
    yield* release
    yield* eventually(() => expect(ran).toEqual([-1, ...range(10_000)]))
  })

  test("10,000 notifications wait, and the next is dropped and logged", function* (logs) {
    const { ran, release } = yield* busy()
    for (const index of range(10_001)) yield* Client.notify("jobs.news", index)
    yield* eventually(() => expect(logs).toEqual([expect.stringMatching(/"jobs.news" was given up: Overloaded/)]))
    yield* release
    yield* eventually(() => expect(ran).toEqual([-1, ...range(10_000)]))
  })

  test("256 MiB of requests wait, and the next is an overload", function* () {
    const { bus, ran, release } = yield* busy({ maxWaiting: 100 })
    const large = "x".repeat(15 * 1024 * 1024)
    const payload = Buffer.from(request("run", large))
    for (let sent = 0; sent < 17; sent++) yield* bus.publish("req/backend/jobs", payload, { qos: 1 })
    expect(yield* outcome(Client.call("jobs.run", large))).toBe("Overloaded")
    yield* release
    yield* eventually(() => ran.length === 18)
  })

  test("the latest 25,000 cancellations are remembered, and no more than 50,000", function* () {
    const { bus, ran, release } = yield* busy()
    const responseTopic = `priv/${Redacted.value(bus.clientId)}/calls`
    for (const id of range(50_001)) {
      yield* bus.publish("req/backend/_bkpr/control/jobs", `{"id":${id}}`, { responseTopic })
    }
    for (const id of [50_000, 25_001, 0]) {
      const options = { qos: 1, responseTopic, userProperties: { _bkpr_nack: `${id}` } }
      yield* bus.publish("req/backend/jobs", request("run", id, id), options)
    }
    yield* release
    yield* eventually(() => expect(ran).toEqual([-1, 0]))
  })

  test("a listener's stream fails once it is 10,000 notifications behind, after those", function* () {
    const heard = yield* Client.listen("jobs.news")
    const marker = yield* Client.listen("jobs.marker")
    for (const index of range(10_001)) yield* Client.notify("jobs.news", index)
    yield* Effect.zipRight(Client.notify("jobs.marker"), take(marker, 1))
    let count = 0
    const error = yield* Effect.flip(Stream.runForEach(heard, () => Effect.sync(() => count++)))
    expect([count, error.reason]).toEqual([10_000, "Full"])
  })
})

describe("time at the broker", () => {
  const test = tester({ layer: Bus.layerMemory, onTestClock: true })

  test("lets a fired request start less than 2 s after its deadline, and no later", function* () {
    const started = []
    yield* serve(jobs(([name, millis]) => (started.push(name), Effect.sleep(millis)), { concurrency: 1 }))
    for (const [name, wait] of [["late", 1_900], ["too late", 2_100]]) {
      yield* Client.fire("jobs.run", ["ahead", wait])
      yield* Client.fire("jobs.run", [name, 0], { timeout: 100 })
      yield* TestClock.adjust(wait)
    }
    expect(started).toEqual(["ahead", "late", "ahead"])
  })
})

describe.for(brokers)("a request that is not idempotent, on $name", ({ broker, name, skip }) => {
  const test = tester({ skip })
  const redelivers = name !== "Mosquitto"

  /** To the broker, a worker whose connection is cut as a request arrives has died of it. */
  const dyingWorker = (port) =>
    Effect.gen(function* () {
      const between = yield* proxy(port)
      const deliveries = []
      between.tamper = ({ packet, toBroker }) => {
        if (toBroker || packet.cmd !== "publish" || !String(packet.payload).includes("poison")) return
        deliveries.push(packet)
        between.cut()
        return null
      }
      yield* echoWorker(between.url)
      return deliveries
    })

  for (const kind of ["call", "fire"]) {
    test(`is delivered ${redelivers ? "three times" : "once"} where it kills its worker, as a ${kind}`, function* () {
      const { port, url } = yield* broker()
      const deliveries = yield* dyingWorker(port)
      const client = yield* echoClient(url)
      const timeout = redelivers ? undefined : 1500
      const sent = kind === "fire" ? client.echo.fire("poison") : client.echo("poison", { timeout })
      expect(yield* outcome(sent)).toBe(kind === "fire" ? undefined : redelivers ? "ServerError" : "RequestTimeout")
      yield* eventually(() => deliveries.length >= (redelivers ? 3 : 1))
      yield* eventually(Effect.forEach(range(20), (index) => client.echo(index, { timeout: "1 second" })))
      expect(deliveries).toHaveLength(redelivers ? 3 : 1)
    })
  }

  test(`${redelivers ? "waits for the next worker" : "is refused"} once the only worker has died`, function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    yield* echoWorker(between.url)
    const client = yield* echoClient(url)
    const deaths = yield* client.bus.subscribe("msg/backend/_bkpr/dead/#", { qos: 0 })
    between.tamper = () => null
    between.cut()
    yield* take(deaths.messages, 1)
    const ran = []
    const call = yield* Effect.fork(outcome(client.echo("call")))
    yield* Effect.yieldNow()
    expect(yield* outcome(client.echo.fire("fire"))).toBe(redelivers ? undefined : "MethodNotAvailable")
    yield* echoWorker(url, (name) => Effect.sync(() => (ran.push(name), name)))
    expect(yield* Fiber.join(call)).toBe(redelivers ? "call" : "MethodNotAvailable")
    yield* eventually(() => expect(ran.sort()).toEqual(redelivers ? ["call", "fire"] : []))
  })
})

describe("Mosquitto", () => {
  const test = tester({ skip: lacks("mosquitto") })

  test("deals calls out in turn, also to a worker that is busy", function* () {
    const { url } = yield* mosquitto()
    const [ran, latch] = [{ busy: 0, free: 0 }, yield* Effect.makeLatch()]
    yield* echoWorker(url, () => Effect.map(latch.await, () => ran.busy++), { concurrency: 1 })
    yield* echoWorker(url, () => Effect.sync(() => ran.free++), { concurrency: 1 })
    const client = yield* echoClient(url)
    for (const index of range(10)) yield* client.echo.fire(index)
    yield* latch.open
    yield* eventually(() => expect(ran).toEqual({ busy: 5, free: 5 }))
  })

  test("loses a response that is over its message_size_limit", function* () {
    const { url } = yield* mosquitto({ settings: ["set_tcp_nodelay true", "message_size_limit 1000"] })
    yield* echoWorker(url, (length) => Effect.succeed("x".repeat(length)))
    const client = yield* echoClient(url)
    const large = yield* Effect.fork(outcome(client.echo(2000, { timeout: "1 second" })))
    expect([yield* client.echo(3), yield* Fiber.join(large)]).toEqual(["xxx", "RequestTimeout"])
  })
})

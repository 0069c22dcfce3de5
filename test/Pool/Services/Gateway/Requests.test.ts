import { HttpApp } from "@effect/platform"
import { describe, expect } from "@effect/vitest"
import { type Clock, Effect, Fiber, FiberRef, Layer, Metric, Option, Redacted, Schema } from "effect"
import { AsyncLocalStorage } from "node:async_hooks"
import { Agent } from "node:http"
import * as DroppedRequests from "../../../../src/Bus/internal/DroppedRequests.js"
import { Gateway } from "../../../../src/gateway.js"
import { Bus, Client, Method, RpcError, Service, Worker } from "../../../../src/index.js"
import { configProvider } from "../../../../src/Pool/Child/WorkerConfigProvider.js"
import builtIn from "../../../../src/Pool/Services/Gateway/GatewayWorker.js"
import { Registry } from "../../../../src/Pool/Services/Registry/RegistryContract.js"
import * as RateSampler from "../../../../src/Worker/Monitoring/RateSampler.js"
import { CurrentWorker, WorkerRuntime } from "../../../../src/Worker/Serving/WorkerRuntime.js"
import { eventually, freePort } from "../../../support/basics.js"
import { serve, start, take } from "../../../support/buses.js"
import { tester } from "../../../support/test.js"
import { connect, Demo, demo, http, json, listening, local, message } from "./support.js"

const shape = { params: Schema.Unknown, result: Schema.Unknown }
const One = Service.make("one", { run: Method.call(shape) })

const test = tester({ layer: Bus.layerMemory })

describe("a local service's request", () => {
  test("shares nothing with the others of its batch or its connection", function* () {
    const [ref, storage] = [FiberRef.unsafeMake("clean"), new AsyncLocalStorage()]
    const run = (_, { auth }) =>
      Effect.gen(function* () {
        const store = storage.getStore() ?? "clean"
        storage.enterWith("used")
        return [yield* FiberRef.getAndSet(ref, "used"), store, Option.isSome(auth)]
      })
    const { socketPort, url } = yield* listening({ expose: [yield* local(One, { run })] })
    const [request, clean] = [message("one.run"), { result: ["clean", "clean", false] }]
    expect(yield* json(url, `[${request},${request},${request}]`)).toMatchObject([clean, clean, clean])

    const { lines, socket } = yield* connect(socketPort)
    socket.write(request + request)
    yield* eventually(() => lines().length === 2)
    socket.write(request)
    yield* eventually(() => lines().length === 3)
    expect(lines()).toMatchObject([clean, clean, clean])

    const agent = new Agent({ keepAlive: true, maxSockets: 1 })
    yield* Effect.addFinalizer(() => Effect.sync(() => agent.destroy()))
    expect((yield* json(url, request, { agent, headers: { authorization: "Bearer a" } })).result[2]).toBe(true)
    expect(yield* json(url, request, { agent })).toMatchObject(clean)
  })

  test("has a scope that closes with it", function* () {
    let open = 0
    const run = () => Effect.acquireRelease(Effect.sync(() => ++open), () => Effect.sync(() => open--))
    const { url } = yield* listening({ expose: [yield* local(One, { run })] })
    const call = Effect.map(json(`${url}/one.run`), ({ result }) => [result, open])
    expect(yield* Effect.replicateEffect(call, 3)).toEqual(Array(3).fill([1, 0]))
  })

  test("has a deadline of its own, which a fiber that outlives it does not share", function* () {
    const { events, latch, handlers, happened } = demo()
    yield* serve(Worker.layer(Demo, handlers))
    const Timed = Service.make("one", { hasty: Method.call({ ...shape, timeout: 200 }), patient: Method.call(shape) })
    const nested = Effect.orDie(Client.call("demo.wait"))
    const daemon = Effect.forkDaemon(Effect.tap(nested, () => events.push("daemon answered")))
    const expose = [yield* local(Timed, { hasty: () => Effect.zipRight(daemon, Effect.never), patient: () => nested })]
    const { url } = yield* listening({ expose })
    const batch = yield* Effect.fork(json(url, `[${message("one.hasty")},${message("one.patient")}]`))
    yield* happened("waiting", 2)
    // This one began later than the batch, so the batch's is over too.
    expect(yield* json(url, message("one.hasty"))).toMatchObject({ error: { code: -31600 } })
    yield* latch.open
    expect(yield* batch).toMatchObject([{ error: { code: -31600 } }, { result: "done" }])
    yield* happened("daemon answered", 2)
  })

  test("that may not be interrupted outlasts its timeout and its client, and a stop waits for it", function* () {
    const { events, latch, handlers, happened } = demo()
    const Steady = Service.make("one", {
      timed: Method.call({ ...shape, interruptible: false, timeout: 20 }),
      left: Method.call({ ...shape, interruptible: false })
    })
    const { close, port, url } = yield* Effect.gen(function* () {
      const { close, context } = yield* start(Layer.unwrapScoped(Effect.map(
        local(Steady, { timed: handlers.wait, left: handlers.wait }),
        (steady) => Gateway.layer({ expose: [steady], port: 0 })
      )))
      const { url } = yield* Effect.provide(Gateway.Gateway, context)
      return { close, url, port: Number(new URL(url).port) }
    })
    expect(yield* json(url, `[${message("one.timed")}]`)).toMatchObject([{ error: { code: -31600 } }])
    const caller = yield* Effect.fork(http(url, message("one.left")))
    yield* happened("waiting", 2)
    yield* Fiber.interrupt(caller)
    const idle = yield* connect(port)
    yield* http(url, "[]")
    const stopping = yield* Effect.fork(close)
    yield* idle.closed
    yield* Effect.timeoutOption(Fiber.await(stopping), 200)
    yield* latch.open
    yield* stopping
    expect(events).toEqual(["waiting", "waiting", "done", "done"])
  })
})

describe("a gateway", () => {
  /** The live clock, with a wall time that a test can set. */
  const settableClock = Effect.map(Effect.clock, (live) => {
    const clock = Object.create(live)
    const offset = { wall: 0, elapsed: 0 }
    clock.unsafeCurrentTimeMillis = () => Date.now() + offset.wall + offset.elapsed
    clock.unsafeCurrentTimeNanos = () => live.unsafeCurrentTimeNanos() + BigInt(offset.elapsed) * 1_000_000n
    clock.currentTimeMillis = Effect.sync(clock.unsafeCurrentTimeMillis)
    clock.currentTimeNanos = Effect.sync(clock.unsafeCurrentTimeNanos)
    return { offset, withClock: Effect.withClock(clock as Clock.Clock) }
  })

  test("keeps a local deadline when the wall clock jumps ahead", function* () {
    const { offset, withClock } = yield* settableClock
    yield* serve(Worker.layer(Demo, demo().handlers))
    const run = () => Effect.suspend(() => (offset.wall += 3_600_000, Effect.orDie(Client.call("demo.sum", [1, 2]))))
    const { url } = yield* listening({ expose: [yield* withClock(local(One, { run }))] })
    expect(yield* json(`${url}/one.run`)).toMatchObject({ result: 3 })
  })

  test("goes on asking for schemas when the wall clock steps back", function* () {
    const { offset, withClock } = yield* settableClock
    let asked = 0
    const methods = { get_workers_status: Registry.methods.get_workers_status }
    const handlers = { get_workers_status: () => Effect.sync(() => (asked++, [])) }
    yield* serve(Worker.layer({ ...Registry, methods }, handlers))
    const { url } = yield* withClock(listening({ expose: ["shop"] }))
    yield* http(`${url}/rpc.discover`)
    Object.assign(offset, { wall: -3_600_000, elapsed: 5_001 })
    yield* http(`${url}/shop.find?id=1`)
    expect(asked).toBe(2)
  })

  test("names an option of the wrong type, and takes an undefined one for absent", function* () {
    const wrong = {
      expose: ["shop", [undefined], [{}]],
      defaultService: [1],
      verifyToken: [null, true, Redacted.make("a.b")],
      forwardToken: ["false"],
      origins: ["*", [1]],
      hosts: ["a"],
      maxRequestSize: ["1"],
      maxBatch: ["1"],
      timeout: ["soon", NaN],
      readTimeout: [{}],
      title: [1],
      version: [1],
      host: [0],
      port: ["0"],
      socketPort: ["0"],
      socketPath: [8001],
      maxConnections: ["1"]
    }
    for (const [name, values] of Object.entries(wrong)) {
      for (const value of values) {
        expect(String(yield* Effect.flip(listening({ expose: ["shop"], [name]: value })))).toContain(`${name} is `)
      }
    }
    expect(String(yield* Effect.flip(listening({})))).toContain("expose")
    expect(String(yield* Effect.flip(Effect.sandbox(local(One, { run: Effect.succeed }, { middleware: [] })))))
      .toContain("middleware is a list")

    expect(() => Gateway.openRpc([One], { version: 2 as never })).toThrow("version is 2: expected a string")

    const absent = Object.fromEntries(Object.keys(wrong).map((name) => [name, undefined]))
    const expose = [yield* local(One, { run: () => Effect.succeed(1) }, { middleware: undefined })]
    const app = HttpApp.toWebHandler(yield* Gateway.httpApp({ ...absent, expose }))
    expect((yield* Effect.promise(() => app(new Request("http://localhost/jsonrpc/one.run")))).status).toBe(200)
    const { url } = yield* listening({ ...absent, expose, port: 0, socketPort: 0 })
    expect((yield* json(`${url}/one.run`)).result).toBe(1)
  })

  test("does not print the password of a URL that it refuses", function* () {
    for (const key of ["origins", "hosts", "expose"]) {
      const options = { expose: ["shop"], [key]: ["https://ann:s3cret@shop.example"] }
      const text = String(yield* Effect.flip(listening(options)))
      expect(text).toContain(`item 1, which has an "@", is not`)
      expect(text).not.toMatch(/ann|s3cret/)
    }
  })

  test("counts the requests that it gives up when its grace period ends", function* (logs) {
    const { handlers, happened } = demo()
    const expose = [yield* local(Demo, handlers)]
    const open = Effect.provideService(listening({ expose }), CurrentWorker, new WorkerRuntime({ gracePeriod: 50 }))
    const before = DroppedRequests.total()
    const quiet = yield* open
    yield* connect(quiet.socketPort)
    yield* json(quiet.url, message("demo.echo"))
    yield* quiet.close
    expect(DroppedRequests.total()).toBe(before)

    const { close, socketPort, url } = yield* open
    yield* http(url, message("demo.wait", {}, "none"))
    const caller = yield* Effect.fork(Effect.exit(http(url, `[${message("demo.wait")},${message("demo.echo")}]`)))
    const { closed, socket } = yield* connect(socketPort)
    // The last is read, and waits for room on its connection.
    socket.write(message("demo.wait").repeat(1001))
    yield* happened("waiting", 1002)
    yield* close
    expect([(yield* caller)._tag, (yield* closed).trim()]).toEqual(["Failure", ""])
    expect(DroppedRequests.total() - before).toBe(1003)
    expect(logs.filter((line) => line.includes("grace period"))).toEqual([expect.stringContaining("1003 unfinished")])
  })

  test("passes on a response that it cannot print as a typed error", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("req/backend/one")
    const { url } = yield* listening({ expose: [One] })
    const batch = yield* Effect.fork(json(url, `[${message("one.run")},${message("one.run")}]`))
    const bodies = [`"result":1e999`, `"error":{"code":7,"message":"No","data":1e999}`]
    for (const { payload, responseTopic } of yield* take(messages, 2)) {
      const { id } = JSON.parse(Buffer.from(payload).toString())
      yield* bus.publish(responseTopic, `{"jsonrpc":"2.0","id":${id},${bodies.pop()}}`)
    }
    expect(yield* batch).toMatchObject(Array(2).fill({ error: { data: expect.stringContaining("JSON cannot hold") } }))
  })

  test("logs a failed notification without its params or its token", function* (logs) {
    const run = (_, { auth }) => new RpcError.NotAuthorized({ data: Redacted.value(auth.value) })
    const { url } = yield* listening({ expose: [yield* local(Demo, demo().handlers), yield* local(One, { run })] })
    const batch = `[${message("demo.sum", ["s3cret"], "none")},${message("one.run", {}, "none")}]`
    yield* http(url, batch, { headers: { authorization: "Bearer s3cret" } })
    const own = () => logs.filter((line) => line.startsWith("The notification")).sort()
    yield* eventually(() => own().length === 2)
    expect(own()).toEqual([
      `The notification "demo.sum" failed: Invalid params`,
      `The notification "one.run" failed: Request not authorized`
    ])
  })

  test("measures what it forwards and what it refuses", function* () {
    const read = () => {
      const values = {}
      for (const { metricKey: { name, tags }, metricState: state } of Metric.unsafeSnapshot()) {
        if (!tags.some(({ value }) => value === "_bkpr.gateway")) continue
        const error = tags.find(({ key }) => key === "error")?.value
        values[error ?? name] = state.value ?? state.count
        if (state.sum !== undefined) values.seconds = state.sum
      }
      return values
    }
    const before = read()
    const since = () =>
      Object.fromEntries(
        Object.entries(read())
          .map(([key, value]) => [key, value - (before[key] ?? 0)])
          .filter(([, value]) => value !== 0)
      )
    // A bare responder, so that the gateway's are the only metrics that move.
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("req/backend/slow")
    const [host, port] = [new WorkerRuntime({}), yield* freePort]
    yield* start(builtIn).pipe(
      Effect.provideService(CurrentWorker, host),
      Effect.withConfigProvider(configProvider({ own: { expose: ["slow"], listen_port: port } }))
    )
    const url = `http://127.0.0.1:${port}/jsonrpc`
    const startedAt = performance.now()
    const sample = RateSampler.make(() => [host.limiter])

    const batch = yield* Effect.fork(json(url, `[${Array(100).fill(message("slow.run"))}]`))
    const leaver = yield* Effect.fork(http(url, message("slow.run", {})))
    const requests = yield* take(messages, 101)
    const arrivedAt = performance.now()
    expect(since()).toEqual({ bkpr_calls_total: 101, bkpr_in_flight: 101 })
    yield* Fiber.interrupt(leaver)
    yield* http(url, message("hidden.run"))
    yield* eventually(() => since().Interrupted === 1 && performance.now() - arrivedAt > 1000)
    for (const { payload, responseTopic } of requests) {
      const { id } = JSON.parse(Buffer.from(payload).toString())
      yield* bus.publish(responseTopic, JSON.stringify({ jsonrpc: "2.0", id, result: 1 }))
    }
    yield* batch
    const { cps, latency, load } = sample()
    const elapsed = (performance.now() - startedAt) / 1000

    const { seconds, ...counts } = since()
    expect(counts).toEqual({ bkpr_calls_total: 102, bkpr_duration_seconds: 101, Interrupted: 1, MethodNotFound: 1 })
    expect(seconds).toBeGreaterThan(100)
    expect(seconds).toBeLessThan(101 * elapsed)
    expect(cps).toBeGreaterThan(101 / elapsed)
    expect(cps).toBeLessThan(102)
    expect(latency.filter(([from]) => from >= 1).reduce((sum, [, , count]) => sum + count, 0)).toBeGreaterThan(99)
    // Only the event loop's share, since a waiting call holds no slot.
    expect(load).toBeLessThan(100)
  })
})

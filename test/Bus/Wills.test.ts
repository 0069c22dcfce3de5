import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Redacted } from "effect"
import { connect, createServer } from "node:net"
import { CurrentWorker, WorkerRuntime } from "../../src/Worker/Serving/WorkerRuntime.js"
import { eventually } from "../support/basics.js"
import { project } from "../support/bkpr.js"
import { embedded, take } from "../support/buses.js"
import { echoClient, echoWorker } from "../support/echo.js"
import { toyBroker } from "../support/perl/toyBroker.js"
import { workerSource } from "../support/pools.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"

const DEATHS = "msg/backend/_bkpr/dead/#"

const count = (lines, text) => lines.filter((line) => line.includes(text)).length

describe.concurrent("on Perl's ToyBroker", () => {
  test("a pool serves without wills, and its log and doctor say what that costs", function* () {
    const { port } = yield* toyBroker({ backend: "def456" })
    const bkpr = yield* project({
      "config/bus.config.json": [{ bus_id: "backend", host: "127.0.0.1", port, user: "backend", pass: "def456" }],
      "config/pool.config.json": [{ pool_id: "app", workers: { probe: { module: "../probe.js" } } }],
      "probe.js": workerSource()
    })
    const pool = yield* bkpr.start(["start", "--foreground"])
    yield* pool.waitFor(/Pool app is ready/)
    yield* pool.waitFor(/Going on without wills\. .* idempotent calls are not sent again/)
    const [call, doctor] = yield* Effect.all([bkpr.run(["call", "probe.who"]), bkpr.run(["doctor", "--json"])], {
      concurrency: 2
    })
    expect(JSON.parse(call.stdout)).toMatchObject({ version: "v1" })
    expect(JSON.parse(doctor.stdout).filter(({ check }) => check === "wills"))
      .toMatchObject([{ outcome: "warn", message: expect.stringMatching(/takes no wills.* not sent again/) }])
    yield* pool.kill("SIGTERM")
    expect((yield* pool.exit).code).toBe(0)
  })

  test("a worker serves also where the broker hangs up on a will", function* (logs) {
    const { url } = yield* toyBroker({ backend: "def456" }, { closesUnanswered: true })
    const login = { url, username: "backend", password: Redacted.make("def456"), timeout: 5000 }
    yield* echoWorker(login)
    expect(yield* (yield* echoClient(login)).echo("hello")).toBe("hello")
    expect(count(logs, "Going on without wills")).toBe(1)
  })
})

describe("a worker that stops on Perl's ToyBroker", () => {
  test("warns that the backlog which it offers to other workers may be lost", function* (logs) {
    const { url } = yield* toyBroker({ backend: "def456" }, { closesUnanswered: true })
    const login = { url, username: "backend", password: Redacted.make("def456"), timeout: 5000 }
    const started = []
    const worker = yield* echoWorker(login, (n) => Effect.suspend(() => (started.push(n), Effect.never)), {
      concurrency: 1
    }).pipe(Effect.provideService(CurrentWorker, new WorkerRuntime({ gracePeriod: 400 })))
    const client = yield* echoClient(login)
    yield* Effect.forEach([1, 2, 3], (n) => client.echo.fire(n))
    yield* Effect.all([eventually(() => started.length === 1), worker.close])
    expect(logs).toContainEqual(expect.stringMatching(/test\.echo offers its waiting requests.*: 2\. .* are lost/))
  })
})

describe.concurrent("a broker that takes wills", () => {
  /** A worker that went without its will, because the broker passed over CONNECTs for a while. */
  const misjudged = (logs) =>
    Effect.gen(function* () {
      const { port, url } = yield* embedded()
      const between = yield* proxy(port)
      const watcher = yield* echoClient(url)
      const { messages } = yield* watcher.bus.subscribe(DEATHS, { qos: 0 })
      const ignored = new Set()
      between.tamper = ({ connection, packet }) => {
        if (packet.will !== undefined && count(logs, "without wills") === 0) ignored.add(connection)
        return ignored.has(connection) ? null : undefined
      }
      const worker = yield* echoWorker({ url: between.url, timeout: 8000 })
      yield* eventually(() => count(logs, "takes wills again") === 1)
      expect(yield* watcher.echo(1)).toBe(1)
      expect(count(logs, "Lost bus")).toBe(0)
      return { between, messages, watcher, worker }
    })

  test("gets the will later, after a silence that looked like ToyBroker's", function* (logs) {
    const { between, messages } = yield* misjudged(logs)
    between.cut()
    expect(yield* take(messages, 1)).toMatchObject([{ topic: "msg/backend/_bkpr/dead/test/echo" }])
  })

  test("does not publish that will when the worker stops in good order", function* (logs) {
    const { between, messages, watcher, worker } = yield* misjudged(logs)
    yield* worker.close
    // The worker's bus keeps its own connection, whose two sockets the proxy counts.
    yield* eventually(() => between.open() === 2)
    yield* watcher.bus.publish("msg/backend/_bkpr/dead/marker", "")
    expect(yield* take(messages, 1)).toMatchObject([{ topic: "msg/backend/_bkpr/dead/marker" }])
  })

  test("keeps its wills, and announces no death, where it answers nobody for a while", function* (logs) {
    const { port, url } = yield* embedded()
    const { messages } = yield* (yield* echoClient(url)).bus.subscribe(DEATHS, { qos: 0 })
    const held = []
    const relay = (socket) => socket.pipe(connect(port, "127.0.0.1").on("error", () => {})).pipe(socket)
    let accepted = 0
    // The first connection is the bus's own. The second has the will, and the third asks without one.
    const server = createServer((socket) => {
      socket.on("error", () => {})
      if (++accepted === 2) held.push(socket)
      else [socket, ...held.splice(0)].forEach(relay)
    })
    yield* Effect.acquireRelease(
      Effect.async((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => server.close())
    )
    const first = yield* Effect.fork(take(messages, 1))
    yield* echoWorker(`mqtt://127.0.0.1:${server.address().port}`)
    const client = yield* echoClient(url)
    expect(yield* client.echo(1)).toBe(1)
    yield* client.bus.publish("msg/backend/_bkpr/dead/marker", "")
    expect(yield* Fiber.join(first)).toMatchObject([{ topic: "msg/backend/_bkpr/dead/marker" }])
    expect([accepted >= 3, count(logs, "without wills")]).toEqual([true, 0])
  })
})

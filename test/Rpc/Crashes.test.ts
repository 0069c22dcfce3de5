import { describe, expect } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { spawn } from "node:child_process"
import { Client } from "../../src/index.js"
import { eventually, freePort } from "../support/basics.js"
import { brokers, embedded } from "../support/buses.js"
import { echoClient, echoWorker, range } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { test, tester } from "../support/test.js"

const outcome = (call) => Effect.catchAll(call, (error) => Effect.succeed(error._tag))
const requests = (between, text) =>
  between.hops.filter(({ packet, toBroker }) =>
    toBroker && packet.cmd === "publish" && String(packet.payload).includes(text)
  ).length

/** A worker process whose handlers never end. It prints a line when ready, and one for each call that it takes. */
const doomed = (url) =>
  Effect.gen(function* () {
    const script = new URL("../fixtures/doomed.mjs", import.meta.url).pathname
    const child = spawn(process.execPath, [script, url], { stdio: ["ignore", "pipe", "inherit"] })
    const kill = Effect.sync(() => child.kill("SIGKILL"))
    yield* Effect.addFinalizer(() => kill)
    let output = ""
    child.stdout.on("data", (chunk) => output += chunk)
    yield* eventually(() => output !== "")
    return { kill, taken: () => output.split("\n").length - 2 }
  })

describe.for(brokers)("crashes on $name", ({ broker, name: brokerName, skip }) => {
  const test = tester({ skip })
  const redelivers = brokerName !== "Mosquitto"

  test("a killed worker's idempotent calls are sent again, and its other calls never are", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    const worker = yield* doomed(url)
    const client = yield* echoClient(between.url)
    const calls = yield* Effect.fork(
      Effect.forEach(range(40), (index) => client.again(index), { concurrency: "unbounded" })
    )
    const plain = yield* Effect.fork(client.echo("plain"))
    yield* eventually(() => worker.taken() === 41)
    yield* echoWorker(url)
    yield* worker.kill
    expect(yield* Fiber.join(calls)).toEqual(range(40))
    if (redelivers) expect(yield* Fiber.join(plain)).toBe("plain")
    expect(requests(between, "plain")).toBe(1)
  })

  test("an idempotent call waits for the replacement of the only worker", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    const worker = yield* doomed(url)
    const client = yield* echoClient(between.url)
    const held = yield* Effect.fork(client.again("held"))
    yield* eventually(() => worker.taken() === 1)
    yield* worker.kill
    yield* eventually(() => requests(between, "held") >= 2)
    const fresh = yield* Effect.fork(client.again("fresh"))
    yield* eventually(() => requests(between, "fresh") >= 1)
    yield* echoWorker(url)
    expect(yield* Fiber.joinAll([held, fresh])).toEqual(["held", "fresh"])
  })

  test("an idempotent call outlives a restart of the broker that loses its response", function* () {
    const port = yield* freePort
    const first = yield* broker(port)
    const [toWorker, toClient] = [yield* proxy(port), yield* proxy(port)]
    let runs = 0
    yield* echoWorker(toWorker.url, () => Effect.sync(() => ++runs))
    const client = yield* echoClient(toClient.url)
    toClient.tamper = ({ toBroker }) => toBroker ? undefined : null
    const calls = yield* Effect.forEach([client.again(0), client.echo(0)], (call) => Effect.fork(outcome(call)))
    yield* eventually(() =>
      toClient.hops.filter(({ packet }) => String(packet.payload).includes("result")).length === 2
    )
    yield* first.kill
    toClient.tamper = () => {}
    yield* broker(port)
    expect(yield* Fiber.joinAll(calls)).toEqual([3, "BusError"])
  })

  test("an idempotent call is sent again when its worker reconnects before the broker has missed it", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    yield* echoWorker(between.url)
    const client = yield* echoClient(url)
    between.tamper = ({ packet }) => packet.cmd === "publish" ? null : undefined
    const call = yield* Effect.fork(outcome(client.again("lost", { timeout: "20 seconds" })))
    yield* eventually(() => between.hops.some(({ packet }) => String(packet.payload).includes("lost")))
    between.tamper = () => {}
    between.sever()
    expect(yield* Fiber.join(call)).toBe("lost")
  })

  test("a request that kills every worker that takes it stops circulating", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    let deliveries = 0
    // To the broker, a worker whose connection is cut as a request arrives has died of it.
    between.tamper = ({ packet, toBroker }) => {
      if (toBroker || packet.cmd !== "publish" || !String(packet.payload).includes("poison")) return
      deliveries++
      between.cut()
      return null
    }
    yield* echoWorker(between.url)
    const client = yield* echoClient(url)
    const limit = redelivers ? 3 : 6
    const call = yield* Effect.fork(outcome(client.again("poison")))
    yield* eventually(() => deliveries >= limit)
    if (redelivers) expect(yield* Fiber.join(call)).toBe("ServerError")
    // Were it still going round, the worker would not stay up for a run of calls.
    yield* eventually(Effect.forEach(range(20), (index) => client.echo(index, { timeout: "1 second" })))
    expect(deliveries).toBeLessThanOrEqual(redelivers ? 12 : 6)
  })
})

describe("crashes on the embedded broker", () => {
  test("a call that no worker comes back for is answered when the broker gives it up", function* () {
    const { url } = yield* embedded({}, { orphanTimeout: "100 millis" })
    const worker = yield* doomed(url)
    const call = yield* Effect.fork(outcome((yield* echoClient(url)).echo(1)))
    yield* eventually(() => worker.taken() === 1)
    yield* worker.kill
    expect(yield* Fiber.join(call)).toBe("MethodNotAvailable")
  })

  test("a call that comes back to the worker that is running it runs once", function* () {
    const { port, url } = yield* embedded()
    const between = yield* proxy(port)
    const release = yield* Effect.makeLatch()
    let runs = 0
    yield* echoWorker(between.url, () => Effect.suspend(() => Effect.as(release.await, ++runs)))
    const client = yield* echoClient(url)
    const call = yield* Effect.fork(client.echo("once"))
    yield* eventually(() => runs === 1)
    between.cut()
    yield* eventually(() => between.hops.filter(({ packet }) => String(packet.payload).includes("once")).length === 2)
    // Its answer shows that the second copy has arrived.
    yield* Effect.provide(Effect.flip(Client.call("test.echo.missing")), client.context)
    yield* release.open
    expect([yield* Fiber.join(call), runs]).toEqual([1, 1])
  })

  test("a full queue at the broker is an overload", function* () {
    const { url } = yield* embedded({}, { maxQueuedMessages: 2 })
    const release = yield* Effect.makeLatch()
    yield* echoWorker(url, () => release.await)
    const client = yield* echoClient(url)
    yield* Effect.forEach(range(2), (index) => client.echo.fire(index))
    expect(yield* outcome(client.echo(3))).toBe("Overloaded")
    yield* release.open
  })
})

import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Stream } from "effect"
import mqtt from "mqtt"
import { execFile } from "node:child_process"
import { promisify } from "node:util"
import * as Address from "../../src/Bus/Address.js"
import { currentConnection } from "../../src/Bus/Driver.js"
import { MAX_WAITING } from "../../src/Bus/Mqtt/PublishQueue.js"
import { Authorization, Bus, Worker } from "../../src/index.js"
import { BusTransport } from "../../src/Rpc/Transport/Bus/BusTransport.js"
import { CurrentWorker, WorkerRuntime } from "../../src/Worker/Serving/WorkerRuntime.js"
import { eventually, freePort } from "../support/basics.js"
import { brokers, embedded, start, take } from "../support/buses.js"
import { Echo, echoClient, echoWorker, range } from "../support/echo.js"
import { mosquitto } from "../support/mosquitto.js"
import { proxy } from "../support/proxy.js"
import { test, tester } from "../support/test.js"
import { lacks } from "../support/tools.js"

const all = (items, each) => Effect.forEach(items, each, { concurrency: "unbounded" })
const count = (logs, text) => logs.filter((line) => line.includes(text)).length
const tagOf = (effect) => Effect.match(effect, { onFailure: (error) => error._tag, onSuccess: () => "ok" })

/** Rewrites what the broker announces. */
const announcing = (properties) => ({ packet }) =>
  packet.cmd === "connack" ? { ...packet, properties: { ...packet.properties, ...properties } } : undefined

// By themselves, to keep the event loop free. Mosquitto counts real time, and drops a client whose ping is 3 s late.
describe("keep-alive", () => {
  describe.concurrent.for(brokers)("on $name", ({ broker, skip }) => {
    const test = tester({ skip })

    test(
      "with a keep-alive of 3 s, handlers that take 15 s and 20 calls waiting, the link stays up and each runs once",
      function* (logs) {
        const { url } = yield* broker()
        const runs = []
        const slow = (index) => Effect.as(Effect.sleep(runs.push(index) <= 2 ? "15 seconds" : 0), index)
        yield* echoWorker({ url, keepAlive: "3 seconds" }, slow, { concurrency: 2 })
        const client = yield* echoClient({ url, keepAlive: "3 seconds" })
        expect(yield* all(range(22), (index) => client.echo(index))).toEqual(range(22))
        expect(runs).toEqual(range(22))
        expect(logs).toEqual([])
      }
    )

    test("a connection that goes silent is noticed by its keep-alive, and replaced", function* (logs) {
      const between = yield* proxy((yield* broker()).port)
      const client = yield* echoClient({ url: between.url, keepAlive: "3 seconds" })
      between.tamper = ({ connection, toBroker }) => connection === 0 && !toBroker ? null : undefined
      expect(yield* Effect.flip(client.echo(1))).toMatchObject({ _tag: "BusError", reason: "Unconfirmed" })
      yield* eventually(() => count(logs, "Reconnected") === 1)
      expect(logs[0]).toContain("the broker has been silent for 4.5 s")
    })

    test("messages are a sign of life, where a ping's answer is held up behind them", function* (logs) {
      const { port, url } = yield* broker()
      const between = yield* proxy(port)
      between.tamper = ({ packet }) => packet.cmd === "pingresp" ? null : undefined
      const [listener, sender] = [
        yield* echoClient({ url: between.url, keepAlive: "3 seconds" }),
        yield* echoClient(url)
      ]
      yield* listener.bus.subscribe("news", { qos: 0 })
      yield* Effect.forkScoped(Effect.forever(Effect.delay(sender.bus.publish("news", ""), 100)))
      yield* eventually(() => between.hops.filter(({ packet }) => packet.cmd === "pingreq").length >= 5)
      expect(logs).toEqual([])
    })
  })
})

describe.for(brokers)("connection faults on $name", ({ broker, skip }) => {
  const test = tester({ skip })

  test("a response topic that is too deep for the broker costs the worker no connection", function* (logs) {
    const { url } = yield* broker()
    const runs = []
    yield* echoWorker(url, (value) => Effect.sync(() => runs.push(value)))
    const foreign = yield* Effect.acquireRelease(
      Effect.promise(() => mqtt.connectAsync(url, { protocolVersion: 5 })),
      (client) => Effect.promise(() => client.endAsync(true))
    )
    const request = JSON.stringify({ jsonrpc: "2.0", method: "test.echo.echo", params: "deep", id: 1 })
    foreign.publish("req/backend/test/echo", request, { qos: 1, properties: { responseTopic: "/".repeat(250) } })
    yield* eventually(() => logs.length > 0)
    yield* (yield* echoClient(url)).echo("next")
    expect(runs).toEqual(["deep", "next"])
    expect(logs).toEqual([expect.stringContaining("has more than 200 levels")])
  })

  test("with 10 unacknowledged publishes allowed and 1,000 calls at once, there are never more than 10", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    between.tamper = announcing({ receiveMaximum: 10 })
    yield* echoWorker(url)
    const client = yield* echoClient(between.url)
    expect(yield* all(range(1000), (index) => client.echo(index))).toEqual(range(1000))
    let open = 0, most = 0
    for (const { packet, toBroker } of between.hops) {
      if (packet.cmd === "publish" && toBroker && packet.qos === 1) most = Math.max(most, ++open)
      if (packet.cmd === "puback" && !toBroker) open--
    }
    expect(most).toBe(10)
  })

  test("when the broker restarts, once between SUBSCRIBE and SUBACK, every subscription returns", function* () {
    const port = yield* freePort
    const first = yield* broker(port)
    const between = yield* proxy(port)
    yield* echoWorker(between.url)
    const client = yield* echoClient(between.url)
    const early = yield* client.bus.subscribe("early")

    between.tamper = ({ packet }) => packet.cmd === "suback" ? null : undefined
    const subscribing = yield* Effect.fork(client.bus.subscribe("late"))
    yield* eventually(() => between.hops.some(({ packet }) => packet.subscriptions?.[0].topic === "late"))
    yield* first.kill
    between.tamper = () => {}
    yield* broker(port)

    const late = yield* Fiber.join(subscribing)
    yield* eventually(client.echo("back"))
    yield* all(["early", "late"], (topic) => client.bus.publish(topic, topic))
    expect([...yield* take(early.messages, 1), ...yield* take(late.messages, 1)]).toMatchObject([
      { text: "early" },
      { text: "late" }
    ])
  })

  test("a reconnect keeps the client id, and subscribes before it sends what has waited", function* () {
    const between = yield* proxy((yield* broker()).port)
    const { bus, context } = yield* echoClient(between.url)
    const { messages } = yield* bus.subscribe("t")
    between.tamper = ({ connection }) => connection === 1 ? null : undefined
    between.cut()
    yield* Effect.provide(take(Stream.filter(Bus.online, (online) => !online), 1), context)
    const sending = yield* Effect.fork(bus.publish("t", "waited"))
    yield* eventually(() => between.connections === 2)
    between.cut()
    yield* Fiber.join(sending)
    expect(yield* take(messages, 1)).toMatchObject([{ text: "waited" }])
    const ids = new Set(between.hops.flatMap(({ packet }) => packet.clientId ?? []))
    expect([...ids]).toEqual([Redacted.value(bus.clientId)])
  })

  test("while the broker is down calls fail with typed errors, and one that timed out is never sent", function* () {
    const port = yield* freePort
    const first = yield* broker(port)
    const between = yield* proxy(port)
    const client = yield* echoClient({ url: between.url, timeout: "2 seconds" })
    const connection = yield* Effect.provide(currentConnection, client.context)
    yield* first.kill
    yield* eventually(() => !connection.isOnline)

    const errors = yield* all(range(200), () => Effect.flip(client.echo("stale", { timeout: "30 millis" })))
    expect(new Set(errors.map(({ message }) => message)))
      .toEqual(new Set(["Request timeout (test.echo.echo): no response in 30 ms, and the bus is offline"]))
    expect(yield* Effect.flip(client.echo.fire("stale"))).toMatchObject({ _tag: "BusError", reason: "Unreachable" })
    expect(connection.backlog).toBe(0)

    const waiting = yield* Effect.fork(tagOf(client.echo("fresh")))
    yield* broker(port)
    expect(yield* Fiber.join(waiting)).toBe("MethodNotAvailable")
    const sent = between.hops.filter(({ packet }) => packet.cmd === "publish").map(({ packet }) =>
      String(packet.payload)
    )
    expect(sent).toEqual([expect.stringContaining("fresh")])
  }, { onPausingClock: true })

  test("closing sends what is queued, then a DISCONNECT", function* () {
    const { port, url } = yield* broker()
    const between = yield* proxy(port)
    between.tamper = announcing({ receiveMaximum: 1 })
    const [sender, receiver] = [yield* echoClient(between.url), yield* echoClient(url)]
    const { messages } = yield* receiver.bus.subscribe("t")
    const sending = yield* Effect.forEach(
      range(10),
      (index) => Effect.fork(sender.bus.publish("t", `${index}`, { qos: 1 }))
    )
    yield* Effect.yieldNow()
    yield* sender.close
    yield* Fiber.joinAll(sending)
    expect((yield* take(messages, 10)).map(({ text }) => Number(text))).toEqual(range(10))
    yield* eventually(() => between.hops.some(({ packet, toBroker }) => toBroker && packet.cmd === "disconnect"))
  }, { onPausingClock: true })
})

describe("connection faults", () => {
  const limited = [
    { name: "the embedded broker", skip: false, broker: embedded({}, { maxPacketSize: 2000 }) },
    { name: "Mosquitto", skip: lacks("mosquitto"), broker: mosquitto({ settings: ["max_packet_size 2000"] }) }
  ]
  for (const { broker, name, skip } of limited) {
    test(`a request or a response over the packet limit of ${name} fails alone`, function* (logs) {
      const { url } = yield* broker
      yield* echoWorker(url, (size) => Effect.succeed(typeof size === "number" ? "x".repeat(size) : size))
      const client = yield* echoClient(url)
      const outcomes = yield* all([1, "x".repeat(3000), 2, 3000, 3], (params) => tagOf(client.echo(params)))
      expect(outcomes).toEqual(["ok", "MessageTooLarge", "ok", "MessageTooLarge", "ok"])
      expect(logs).toEqual([expect.stringContaining("over the limit of 2000")])
    }, { skip })
  }

  test("a request over our own size limit is answered, and the worker goes on", function* () {
    const { url } = yield* mosquitto()
    yield* echoWorker(url)
    const client = yield* echoClient(url)
    const { messages } = yield* client.bus.subscribe("res/big")
    const foreign = yield* Effect.acquireRelease(
      Effect.promise(async () => (await import("mqtt")).connectAsync(url, { protocolVersion: 5 })),
      (mqtt) => Effect.promise(() => mqtt.endAsync())
    )
    foreign.publish("req/backend/test/echo", Buffer.alloc(17 * 2 ** 20), {
      qos: 1,
      properties: { responseTopic: "res/big" }
    })
    expect(JSON.parse((yield* take(messages, 1))[0].text)).toMatchObject({ id: null, error: { code: -31602 } })
    expect(yield* client.echo(1)).toBe(1)
  }, { skip: lacks("mosquitto") })

  const guarded = [
    {
      name: "the embedded broker",
      skip: false,
      broker: (port, password) => embedded({ port, users: { bee: { password: Redacted.make(password) } } })
    },
    {
      name: "Mosquitto",
      skip: lacks("mosquitto"),
      broker: (port, password) => mosquitto({ port, users: { bee: password } })
    }
  ]
  for (const { broker, name, skip } of guarded) {
    test(`a wrong password for ${name} fails at the start, and is outlasted later`, function* (logs) {
      const port = yield* freePort
      const first = yield* broker(port, "p@ss/word")
      const between = yield* proxy(port)
      const as = (password) => between.url.replace("//", `//bee:${encodeURIComponent(password)}@`)
      const error = yield* Effect.flip(echoClient({ url: as("wr0ng"), timeout: 0 }))
      expect(error.reason).toBe("Refused")
      expect(error.message).toMatch(
        /^Cannot connect to bus "backend" at mqtt:\/\/127[\d.:]+ as "bee": the broker refused/
      )

      const client = yield* echoClient(as("p@ss/word"))
      yield* first.kill
      const second = yield* broker(port, "another")
      const refusals = () =>
        between.hops.filter(({ packet }) => packet.cmd === "connack" && packet.reasonCode > 0).length
      yield* eventually(() => refusals() >= 4)
      yield* second.kill
      yield* broker(port, "p@ss/word")
      yield* client.bus.publish("t", "", { qos: 1 })
      expect(refusals()).toBeLessThan(12)
      expect([error.message, ...logs].join()).not.toMatch(/wr0ng|p@ss|p%40ss/)
    }, { skip })
  }

  test("a refused subscription is reported, and the worker is not ready until it is granted", function* (logs) {
    const between = yield* proxy((yield* embedded()).port)
    const refusing = ({ connection, packet }) => {
      const asked = between.hops.findLast((hop) =>
        hop.connection === connection && hop.packet.cmd === "subscribe" && hop.packet.messageId === packet.messageId
      )
      if (packet.cmd === "suback" && /^\$share|^news/.test(asked.packet.subscriptions[0].topic))
        return { ...packet, granted: [0x87] }
    }
    between.tamper = refusing
    expect((yield* Effect.flip(echoWorker(between.url))).message)
      .toBe(`The broker refused the subscription to "$share/BKPR/req/backend/test/echo": not authorized (0x87)`)

    between.tamper = () => {}
    const host = new WorkerRuntime({})
    yield* Effect.provideService(echoWorker(between.url), CurrentWorker, host)
    const [served] = host.services
    const client = yield* echoClient(between.url)
    const news = yield* client.bus.subscribe("news")
    expect(served.isReady()).toBe(true)
    between.tamper = refusing
    between.cut()
    expect(yield* Effect.flip(Stream.runDrain(news.messages))).toMatchObject({ reason: "Refused", reasonCode: 0x87 })
    yield* eventually(() => count(logs, `refused the subscription to "$share`) === 1)
    expect(served.isReady()).toBe(false)
    between.tamper = () => {}
    yield* eventually(() => served.isReady())
    expect(yield* client.echo(1)).toBe(1)
  })

  test("what waits for an absent broker is bounded, and fails when the bus closes", function* () {
    const { kill, url } = yield* embedded()
    const client = yield* echoClient(url)
    const connection = yield* Effect.provide(currentConnection, client.context)
    yield* kill
    yield* eventually(() => !connection.isOnline)
    const waiting = yield* Effect.fork(Effect.flip(client.echo(1)))
    const large = "x".repeat(15 * 2 ** 20)
    const held = yield* Effect.forEach(range(4), () => Effect.fork(client.echo(large)))
    yield* eventually(() => connection.backlog === 5)
    expect(yield* tagOf(client.echo(large))).toBe("Overloaded")
    yield* Fiber.interruptAll(held)
    expect(connection.backlog).toBe(1)
    while (connection.backlog < MAX_WAITING) connection.send({ address: Address.parse("t"), payload: "" })
    expect(yield* tagOf(client.echo(1))).toBe("Overloaded")
    yield* client.close
    expect(yield* Fiber.join(waiting)).toMatchObject({ _tag: "BusError", reason: "Closed" })
  })

  test("where a full broker drops calls silently, each still ends, and nothing stays pending", function* () {
    const { url } = yield* mosquitto({ settings: ["max_queued_messages 5"] })
    const release = yield* Effect.makeLatch()
    yield* echoWorker(url, (index) => Effect.as(release.await, index), { concurrency: 1 })
    const client = yield* echoClient(url)
    const calls = yield* Effect.forEach(
      range(100),
      (index) => Effect.fork(tagOf(client.echo(index, { timeout: "3 seconds" })))
    )
    yield* Effect.yieldNow()
    yield* client.bus.publish("behind/the/calls", "", { qos: 1 })
    yield* release.open
    const outcomes = new Set(yield* Fiber.joinAll(calls))
    outcomes.delete("ok")
    expect([...outcomes]).toEqual([expect.stringMatching(/RequestTimeout|Overloaded/)])
    expect((yield* Effect.provide(BusTransport.get(false), client.context)).pending.size).toBe(0)
    expect(yield* client.echo("after")).toBe("after")
  }, { skip: lacks("mosquitto"), onPausingClock: true })

  it.live("a scope that closes while connecting, offline or on a silent broker leaves no handle open", () =>
    Effect.promise(async () => {
      // Nothing in the script calls process.exit, so it ends only if every socket and timer has gone.
      const script = new URL("../fixtures/closing.mjs", import.meta.url).pathname
      const { stdout } = await promisify(execFile)(process.execPath, [script], { timeout: 50_000 })
      expect(stdout.trim().split("\n")).toEqual(["connecting", "retrying", "offline", "silent", "open: []"])
    }))

  test("a worker whose broker is gone still stops", function* () {
    const { kill, url } = yield* embedded()
    const ready = yield* Effect.makeLatch()
    const services = Layer.provide(
      Worker.layer(Echo, { echo: Effect.succeed, again: Effect.succeed }),
      Authorization.allowAll
    )
    const { context } = yield* start(Bus.layer(url))
    const worker = yield* Effect.fork(
      Effect.provide(Worker.run(services, { onReady: ready.open, gracePeriod: "1 hour" }), context)
    )
    yield* ready.await
    yield* kill
    expect((yield* Fiber.interrupt(worker))._tag).toBe("Failure")
  })
})

import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Redacted } from "effect"
import { writeFileSync } from "node:fs"
import { createServer } from "node:http"
import { join } from "node:path"
import { Bus } from "../../src/index.js"
import { eventually, freePort, tempDir } from "../support/basics.js"
import { embedded, take } from "../support/buses.js"
import { certificates } from "../support/certificates.js"
import { echoClient, echoWorker, range } from "../support/echo.js"
import { mosquitto } from "../support/mosquitto.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"
import { lacks } from "../support/tools.js"

const roundTrip = (options) =>
  Effect.scoped(Effect.gen(function* () {
    yield* echoWorker(options)
    const large = "é".repeat(1_500_000)
    expect((yield* (yield* echoClient(options)).echo(large)) === large).toBe(true)
  }))

const keyPair = ({ cert, key }) => ({ cert: cert.pem, key: Redacted.make(key.pem) })

describe("transports", () => {
  test("calls go over a WebSocket", function* () {
    yield* roundTrip((yield* embedded({ protocol: "ws" })).url)
  })

  for (const protocol of ["mqtt", "ws"]) {
    test(`${protocol}s verifies the broker by default, and can trust a private authority`, function* () {
      const { ca, server } = yield* certificates
      const { url } = yield* embedded({ protocol, tls: keyPair(server) })
      expect(url).toMatch(`${protocol}s://`)
      yield* roundTrip({ url, tls: { ca: ca.pem } })
      yield* roundTrip({ url, tls: { verify: false } })
      expect(yield* Effect.flip(echoClient(url))).toMatchObject({
        reason: "Untrusted",
        message: expect.stringContaining("certificate")
      })
      const misnamed = yield* Effect.flip(echoClient({ url, tls: { ca: ca.pem, serverName: "other.example" } }))
      expect(misnamed.reason).toBe("Untrusted")
      expect(misnamed.message).toContain("other.example")
    }, { skip: lacks("openssl") })
  }

  test("Mosquitto admits a client certificate, and refuses a client with none", function* () {
    const { ca, client, server } = yield* certificates
    const files = [`cafile ${ca.path}`, `certfile ${server.cert.path}`, `keyfile ${server.key.path}`]
    const { port } = yield* mosquitto({ settings: [...files, "require_certificate true"] })
    const url = `mqtts://localhost:${port}`
    yield* roundTrip({ url, tls: { ca: ca.pem, ...keyPair(client) } })
    const error = yield* Effect.flip(echoClient({ url, tls: { ca: ca.pem } }))
    expect(error.reason).toBe("Untrusted")
    expect(error.message).toContain("certificate required")
  }, { skip: lacks("openssl", "mosquitto") })

  test("a list of hosts passes over a dead one, and fails over to another", function* (logs) {
    const brokers = [yield* embedded(), yield* embedded()]
    const client = yield* echoClient({
      url: [`mqtt://127.0.0.1:${yield* freePort}`, ...brokers.map(({ url }) => url)]
    })
    const { messages } = yield* client.bus.subscribe("t")
    const peers = yield* Effect.forEach(brokers, ({ url }) => echoClient(url))
    const heard = yield* Effect.forEach(peers, ({ bus }) => bus.publish("t", "before", { qos: 1 }))
    const used = heard.findIndex(({ unheard }) => !unheard)
    yield* take(messages, 1)
    yield* brokers[used].kill
    yield* eventually(Effect.map(peers[1 - used].bus.publish("t", "after", { qos: 1 }), ({ unheard }) => !unheard))
    expect(yield* take(messages, 1)).toMatchObject([{ text: "after" }])
    expect(logs).toContain(`Reconnected to bus "backend" at ${brokers[1 - used].url}`)
  })

  test("the first connection waits for a broker that is starting, up to its timeout", function* (logs) {
    const port = yield* freePort
    const url = `mqtt://127.0.0.1:${port}`
    expect(yield* Effect.flip(echoClient({ url, timeout: "500 millis" }))).toMatchObject({
      reason: "Unreachable",
      message: expect.stringContaining("ECONNREFUSED")
    })
    logs.length = 0
    const connecting = yield* Effect.fork(echoClient({ url, timeout: 0 }))
    yield* eventually(() => logs.length > 0)
    yield* embedded({ port })
    yield* Fiber.join(connecting)
    expect(logs).toEqual([
      `Cannot connect to bus "backend" at ${url}: connect ECONNREFUSED 127.0.0.1:${port}. Trying again.`
    ])
  }, { onPausingClock: true })

  test("a silent peer, an HTTP server and a 3.1.1 broker each get a clear error", function* () {
    const between = yield* proxy((yield* embedded()).port)
    between.tamper = () => null
    expect((yield* Effect.flip(echoClient({ url: between.url, timeout: 100 }))).message).toContain(
      "no answer in 100 ms"
    )

    const http = createServer().on("clientError", (_, socket) => socket.end(reply))
    let reply = Buffer.from("HTTP/1.1 400 Bad Request\r\n\r\n")
    yield* Effect.acquireRelease(
      Effect.async((resume) => void http.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => http.close())
    )
    const url = `mqtt://127.0.0.1:${http.address().port}`
    expect((yield* Effect.flip(echoClient({ url, timeout: 500 }))).reason).toBe("Unreachable")
    reply = Buffer.of(0x20, 2, 0, 1)
    expect((yield* Effect.flip(echoClient(url))).message).toContain("it does not speak MQTT 5")
  })

  test("options that cannot work are refused, with no secret in the message", function* () {
    const cases = [
      ["localhost:1883", "must begin with mqtt://"],
      ["mqtt://user:s3cret@", "cannot be read"],
      ["mqtt://user:s3cret%@127.0.0.1", "stray %"],
      [{ url: [] }, "is empty"],
      [{ url: "mqtt://127.0.0.1", tls: {} }, "not encrypted"],
      [{ url: "mqtts://127.0.0.1", tls: { cert: "no", key: Redacted.make("s3cret") } }, "certificate or key"],
      [{ role: "a/#" }, `role is "a/#"`],
      [{ timeout: "soon" }, "no duration"],
      [{ password: Redacted.make("s3cret") }, "needs a username"],
      [{ url: "mqtt://127.0.0.1", username: "ann", password: "s3cret" }, "Redacted.make"],
      [{ url: "mqtt://127.0.0.1", username: "a".repeat(70_000) }, "longer than 65535"]
    ]
    for (const [target, text] of cases) {
      const error = yield* Effect.flip(echoClient(target))
      expect(error).toMatchObject({ reason: "Invalid", message: expect.stringContaining(text) })
      expect(error.message).not.toContain("s3cret")
    }
  })

  test("a bus comes from bus.config.json", function* () {
    const [{ port }, configDir] = [yield* embedded(), yield* tempDir]
    const buses = [{ bus_id: "one", port }, { bus_id: "two", bus_role: "front", host: "127.0.0.1", port, default: 1 }]
    writeFileSync(join(configDir, "bus.config.json"), JSON.stringify(buses))
    const open = (busId) => Effect.provide(Bus.Bus, Bus.layerConfig({ configDir, busId }))
    expect(yield* open(undefined)).toMatchObject({ id: "two", role: "front" })
    expect(yield* open("one")).toMatchObject({ id: "one", role: "one" })
    expect(yield* Effect.flip(open("three"))).toBeInstanceOf(Bus.ConfigFileError)
  })
})

describe("the limits in CONNACK", () => {
  const lacking = (properties, options = {}) =>
    Effect.gen(function* () {
      const between = yield* proxy((yield* embedded()).port)
      between.tamper = ({ packet }) => packet.cmd === "connack" ? { ...packet, properties } : undefined
      return { between, ...yield* echoClient({ url: between.url, ...options }) }
    })

  test("what the broker lacks is never asked of it", function* () {
    const { between, bus } = yield* lacking({
      maximumQoS: 0,
      retainAvailable: false,
      wildcardSubscriptionAvailable: false,
      sharedSubscriptionAvailable: false
    })
    const asked = between.hops.filter(({ packet }) => packet.cmd === "subscribe").length
    const attempts = [
      bus.publish("t", "", { qos: 1 }),
      bus.publish("t", "", { retain: true }),
      bus.subscribe("t/#"),
      bus.subscribe("$share/g/t")
    ]
    const messages = yield* Effect.forEach(
      attempts,
      (attempt) => Effect.map(Effect.flip(attempt), ({ message }) => message)
    )
    expect(messages).toEqual(
      ["QoS 1", "retained", "wildcard subscriptions", "shared subscriptions"].map((text) =>
        expect.stringContaining(text)
      )
    )
    expect(between.hops.filter(({ packet }) => /publish|subscribe/.test(packet.cmd))).toHaveLength(asked)
  })

  test("without subscription identifiers, messages are matched by topic", function* () {
    const { between, bus } = yield* lacking({ subscriptionIdentifiersAvailable: false })
    const [a, b] = [yield* bus.subscribe("a/+"), yield* bus.subscribe("b/#")]
    yield* Effect.forEach(["b/1", "a/1"], (topic) => bus.publish(topic, ""))
    expect([...yield* take(a.messages, 1), ...yield* take(b.messages, 1)]).toMatchObject([
      { topic: "a/1" },
      { topic: "b/1" }
    ])
    expect(between.hops.some(({ packet }) => packet.properties?.subscriptionIdentifier)).toBe(false)
  })

  test("the broker's keep-alive replaces ours, even where we have none", function* () {
    const { between } = yield* lacking({ serverKeepAlive: 1 }, { keepAlive: 0 })
    yield* eventually(() => between.hops.filter(({ packet }) => packet.cmd === "pingreq").length >= 3)
  })
})

describe("acknowledgements", () => {
  for (const [orderedAcks, expected] of [[false, [2, 1, 0]], [true, [0, 1, 2]]]) {
    test(`follow their responses, in the order of ${orderedAcks ? "arrival with orderedAcks" : "completion"}`, function* () {
      const { port, url } = yield* embedded()
      const between = yield* proxy(port)
      const latches = yield* Effect.replicateEffect(Effect.makeLatch(), 3)
      yield* echoWorker({ url: between.url, orderedAcks }, (index) => Effect.as(latches[index].await, index))
      const client = yield* echoClient(url)
      const calls = yield* Effect.forEach(range(3), (index) => Effect.fork(client.echo(index)))
      const requests = () => between.hops.filter(({ packet }) => packet.topic === "req/backend/test/echo")
      const ids = () => requests().map(({ packet }) => packet.messageId)
      yield* eventually(() => ids().length === 3)
      const from = between.hops.length
      for (const index of [2, 1, 0]) yield* Effect.zipRight(latches[index].open, Fiber.join(calls[index]))
      // The worker's reports go over another connection.
      const answers = () => between.hops.slice(from).filter(({ connection }) => connection === requests()[0].connection)
      yield* eventually(() => answers().length === 6)
      const sent = answers().map(({ packet }) =>
        packet.cmd === "puback"
          ? `ack ${ids().indexOf(packet.messageId)}`
          : `response ${JSON.parse(packet.payload).result}`
      )
      expect(sent.filter((what) => what.startsWith("ack"))).toEqual(expected.map((index) => `ack ${index}`))
      for (const index of range(3))
        expect(sent.indexOf(`response ${index}`)).toBeLessThan(sent.indexOf(`ack ${index}`))
    })
  }
})

import { describe, expect, it } from "@effect/vitest"
import { Chunk, Duration, Effect, Exit, Scope, Stream, TestClock } from "effect"
import { Bus } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { buses, on, take } from "../support/buses.js"
import { tester } from "../support/test.js"

const texts = (messages) => messages.map(({ text }) => text)

describe.for(buses)("a bus alone, on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })

  test("carries a message with all its properties", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("a/+")
    const options = {
      qos: 1,
      responseTopic: "answers/here",
      correlationData: Uint8Array.of(0, 255),
      contentType: "text/plain",
      userProperties: { one: "Zoë ☃", many: ["1", "2"], ["__proto__"]: "text" }
    }
    expect(yield* bus.publish("a/b", "héllo", { ...options, expiry: "1 hour" })).toEqual({ unheard: false })
    const [message] = yield* take(messages, 1)
    expect(message).toMatchObject({ topic: "a/b", text: "héllo", qos: 1, retain: false, responseTopic: "answers/here" })
    expect(message.contentType).toBe("text/plain")
    expect([...message.correlationData]).toEqual([0, 255])
    expect(Object.entries(message.userProperties)).toEqual(Object.entries(options.userProperties))
    expect(Duration.toSeconds(message.expiry)).toBeGreaterThan(3500)
  })

  test("keeps the order and the bytes of small and large messages", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe(["x", "y/#"])
    const payloads = [0, 1, 127, 128, 16_384, 3_000_000, 5].map((size) => Buffer.alloc(size, size % 251))
    for (const [index, payload] of payloads.entries()) yield* bus.publish(index % 2 ? "x" : "y/z", payload)
    const received = yield* take(messages, payloads.length)
    expect(received.map(({ payload }, index) => payloads[index].equals(payload))).toEqual(payloads.map(() => true))
  })

  test("says when nobody is subscribed, as after an unsubscribe", function* () {
    const bus = yield* Bus.Bus
    const subscription = yield* bus.subscribe("t")
    yield* bus.publish("t", "first", { qos: 1 })
    yield* subscription.unsubscribe
    expect(yield* bus.publish("t", "second", { qos: 1 })).toEqual({ unheard: true })
    expect(texts(Chunk.toArray(yield* Stream.runCollect(subscription.messages)))).toEqual(["first"])
  })

  test("gives each of two subscribers to one filter its own copy, and outlives the first", function* () {
    const bus = yield* Bus.Bus
    const scope = yield* Scope.make()
    const first = yield* Scope.extend(bus.subscribe("t/#"), scope)
    const second = yield* bus.subscribe("t/#")
    const overlapping = yield* bus.subscribe("t/+")
    yield* bus.publish("t/1", "both")
    expect(texts(yield* take(first.messages, 1))).toEqual(["both"])
    yield* Scope.close(scope, Exit.void)
    yield* bus.publish("t/2", "one")
    expect(texts(yield* take(second.messages, 2))).toEqual(["both", "one"])
    expect(texts(yield* take(overlapping.messages, 2))).toEqual(["both", "one"])
  })

  test("hands a retained message once to each later subscriber that wants it", function* () {
    const bus = yield* Bus.Bus
    yield* bus.publish("r/1", "kept", { qos: 1, retain: true })
    const first = yield* bus.subscribe("r/1")
    expect(yield* take(first.messages, 1)).toMatchObject([{ text: "kept", retain: true }])
    const second = yield* bus.subscribe("r/1")
    const without = yield* bus.subscribe("r/+", { retained: false, retainAsPublished: true })
    yield* bus.publish("r/1", "live", { qos: 1, retain: true })
    expect(yield* take(first.messages, 1)).toMatchObject([{ text: "live", retain: false }])
    expect(texts(yield* take(second.messages, 2))).toEqual(["kept", "live"])
    expect(yield* take(without.messages, 1)).toMatchObject([{ text: "live", retain: true }])
  })

  test("leaves out its own messages with noLocal", function* () {
    const bus = yield* Bus.Bus
    const quiet = yield* bus.subscribe("own", { noLocal: true })
    const loud = yield* bus.subscribe("+")
    yield* bus.publish("own", "mine", { qos: 1 })
    yield* take(loud.messages, 1)
    yield* quiet.unsubscribe
    expect(yield* Stream.runCount(quiet.messages)).toBe(0)
  })

  test("deals a shared subscription's messages out, each to one member", function* () {
    const bus = yield* Bus.Bus
    const members = [yield* bus.subscribe("$share/g/jobs"), yield* bus.subscribe("$share/g/jobs")]
    for (let job = 0; job < 10; job++) yield* bus.publish("jobs", `${job}`, { qos: 1 })
    const shares = yield* Effect.forEach(members, ({ messages }) => take(messages, 5))
    expect(texts(shares.flat()).sort()).toEqual([..."0123456789"])
  })

  test("ends a member's stream behind its backlog, acknowledged by hand", function* () {
    const bus = yield* Bus.Bus
    const member = yield* bus.subscribe("$share/g/jobs", { prefetch: 1, manualAck: true })
    for (let job = 0; job < 10; job++) yield* bus.publish("jobs", `${job}`, { qos: 1 })
    yield* member.unsubscribe
    const all = yield* Stream.runCollect(Stream.tap(member.messages, ({ ack }) => Effect.zipRight(ack, ack)))
    expect(texts(Chunk.toArray(all))).toEqual([..."0123456789"])
  })

  test("fails the stream of a reader that falls behind, after what it had buffered", function* () {
    const bus = yield* Bus.Bus
    const slow = yield* bus.subscribe("t", { capacity: 3 })
    const fast = yield* bus.subscribe("t")
    for (let index = 0; index < 5; index++) yield* bus.publish("t", `${index}`)
    yield* take(fast.messages, 5)
    expect(texts(yield* take(slow.messages, 3))).toEqual(["0", "1", "2"])
    expect(yield* Effect.flip(Stream.runDrain(slow.messages))).toMatchObject({ reason: "Full" })
  })

  test("refuses what MQTT does not allow, and keeps its connection", function* (logs) {
    const bus = yield* Bus.Bus
    const cases = [
      [bus.publish("", ""), "is empty"],
      [bus.publish("a/+", ""), "holds a wildcard"],
      [bus.publish("a\u001b[2J", ""), String.raw`"a\u001b[2J" holds a control character`],
      [bus.publish("a", "", { responseTopic: "#" }), "response topic"],
      [bus.publish("a", "", { userProperties: { name: "x".repeat(70_000) } }), `"name" is longer than 65535 bytes`],
      [bus.publish("a", "", { userProperties: { name: "\ud800" } }), "lone surrogate"],
      [bus.publish("a", "", { qos: 2 }), "QoS is 2"],
      [bus.subscribe(["a", "a/#/b"]), "misplaced wildcard"],
      [bus.subscribe("$share//a"), "share name"],
      [bus.subscribe([]), "needs a filter"],
      [bus.subscribe(["$share/g/a", "b"]), "separate subscriptions"],
      [bus.subscribe("$share/g/a", { noLocal: true }), "noLocal"],
      [Effect.zipRight(bus.subscribe("q", { qos: 0 }), bus.subscribe("q", { qos: 1 })), "other options"]
    ]
    for (const [attempt, text] of cases) {
      expect(yield* Effect.flip(attempt)).toMatchObject({ reason: "Invalid", message: expect.stringContaining(text) })
    }
    expect(yield* Effect.flip(bus.publish("a", new Uint8Array(17 * 2 ** 20)))).toMatchObject({ reason: "TooLarge" })
    yield* eventually(Effect.map(bus.publish("a", "", { qos: 1 }), ({ unheard }) => unheard))
    expect(logs).toEqual([])
  })

  test("holds more subscriptions than MQTT.js has packet identifiers for", function* () {
    const bus = yield* Bus.Bus
    const subscriptions = yield* Effect.forEach(
      Array.from({ length: 1100 }, (_, index) => index),
      (index) => bus.subscribe(`many/${index}`),
      { concurrency: "unbounded" }
    )
    yield* bus.publish("many/1099", "last", { qos: 1 })
    expect(texts(yield* take(subscriptions[1099].messages, 1))).toEqual(["last"])
  })
})

describe("the in-memory bus", () => {
  it.effect("expires a retained message on TestClock", () =>
    on(Bus.layerMemory, function* () {
      const bus = yield* Bus.Bus
      yield* bus.publish("r/short", "gone", { qos: 1, retain: true, expiry: "10 seconds" })
      yield* bus.publish("r/long", "kept", { qos: 1, retain: true, expiry: "1 minute" })
      yield* TestClock.adjust("15 seconds")
      const subscription = yield* bus.subscribe("r/+")
      yield* subscription.unsubscribe
      const [only, ...rest] = yield* Stream.runCollect(subscription.messages)
      expect([only.text, Duration.toSeconds(only.expiry), rest]).toEqual(["kept", 45, []])
    }))

  it.effect("gives what a member left unacknowledged to another", () =>
    on(Bus.layerMemory, function* () {
      const bus = yield* Bus.Bus
      const scope = yield* Scope.make()
      const leaving = yield* Scope.extend(bus.subscribe("$share/g/jobs", { manualAck: true }), scope)
      yield* bus.publish("jobs", "unfinished", { qos: 1 })
      yield* take(leaving.messages, 1)
      const staying = yield* bus.subscribe("$share/g/jobs")
      yield* Scope.close(scope, Exit.void)
      expect(texts(yield* take(staying.messages, 1))).toEqual(["unfinished"])
    }))

  it.effect("sends a member no more unacknowledged messages than its prefetch", () =>
    on(Bus.layerMemory, function* () {
      const bus = yield* Bus.Bus
      yield* bus.subscribe("$share/g/jobs", { prefetch: 2 })
      for (const job of "abcd") yield* bus.publish("jobs", job, { qos: 1 })
      expect(texts(yield* take((yield* bus.subscribe("$share/g/jobs")).messages, 2))).toEqual(["c", "d"])
    }))

  it.effect("fails as closed once its scope has ended", () =>
    Effect.gen(function* () {
      const bus = yield* Effect.provide(Bus.Bus, Bus.layerMemory)
      expect(yield* Effect.flip(bus.publish("t", ""))).toMatchObject({ reason: "Closed" })
      expect(yield* Effect.flip(Effect.scoped(bus.subscribe("t")))).toMatchObject({ reason: "Closed" })
    }))
})

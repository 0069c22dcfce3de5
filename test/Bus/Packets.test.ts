import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Queue, Stream } from "effect"
import { Bus } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { brokers, embedded, take } from "../support/buses.js"
import { echoClient } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"

/** Each state of a client's connection, from now on. */
const statesOf = ({ context }) =>
  Effect.gen(function* () {
    const states = yield* Queue.unbounded()
    const watching = Stream.runForEach(Bus.connectionState, (state) => states.offer(state))
    yield* Effect.forkScoped(Effect.provide(watching, context))
    return states
  })

describe("a bus shows", () => {
  for (const { broker, name, skip } of brokers) {
    test(`the reason code of PUBACK, on ${name}`, function* () {
      const { bus } = yield* echoClient((yield* broker()).url)
      yield* bus.subscribe("heard")
      const sent = [["heard", 1], ["unheard", 1], ["heard", 0]].map(([topic, qos]) => bus.publish(topic, "", { qos }))
      expect((yield* Effect.all(sent)).map(({ reasonCode }) => reasonCode)).toEqual([0, 0x10, undefined])
    }, { skip })
  }

  test("the properties of each CONNACK, and the reason code of DISCONNECT", function* () {
    const first = yield* embedded({}, { maxPacketSize: 2000 })
    const client = yield* echoClient(first.url)
    const states = yield* statesOf(client)
    expect(yield* states.take)
      .toEqual({ online: true, connack: { maximumPacketSize: 2000, maximumQoS: 1, sessionExpiryInterval: 0 } })
    yield* first.kill
    expect(yield* states.take).toEqual({
      online: false,
      reasonCode: 0x8b,
      message: `the broker disconnected: server shutting down (0x8b), "the broker is stopping"`
    })
    expect(yield* Effect.provide(take(Bus.online, 1), client.context)).toEqual([false])
    yield* embedded({ port: first.port }, { maxPacketSize: 3000 })
    expect(yield* states.take).toMatchObject({ online: true, connack: { maximumPacketSize: 3000 } })
  })

  test("a broker's own properties, a DISCONNECT on the message that it cut off, and a loss with none", function* () {
    const between = yield* proxy((yield* embedded()).port)
    const userProperties = { region: "eu", plan: ["a", "b"] }
    between.tamper = ({ packet }) =>
      packet.cmd === "connack"
        ? { ...packet, properties: { userProperties } }
        : packet.cmd === "puback"
        ? { cmd: "disconnect", reasonCode: 0x96, properties: { userProperties, serverReference: "elsewhere" } }
        : undefined
    const client = yield* echoClient(between.url)
    const states = yield* statesOf(client)
    expect(yield* states.take).toEqual({ online: true, connack: { userProperties } })
    expect(yield* Effect.flip(client.bus.publish("t", "", { qos: 1 })))
      .toMatchObject({ reason: "Unconfirmed", reasonCode: 0x96 })
    expect([yield* states.take, yield* states.take]).toMatchObject([{ reasonCode: 0x96 }, { online: true }])
    between.cut()
    expect(yield* states.take).toMatchObject({ online: false, reasonCode: undefined })
  })
})

describe("the user properties of a subscription", () => {
  for (const { broker, name, skip } of brokers) {
    test(`go with its SUBSCRIBE, also after a reconnect, on ${name}`, function* () {
      const between = yield* proxy((yield* broker()).port)
      const { bus } = yield* echoClient(between.url)
      const userProperties = { tenant: "Zoë", tags: ["a", "b"], empty: "" }
      const { messages } = yield* bus.subscribe("t", { userProperties })
      const sent = () => between.hops.filter(({ packet }) => packet.subscriptions?.[0].topic === "t")
      between.cut()
      yield* eventually(() => sent().length === 2)
      expect(sent().map(({ packet }) => packet.properties.userProperties)).toEqual([userProperties, userProperties])
      const received = yield* Effect.fork(take(messages, 1))
      yield* bus.publish("t", "hello")
      expect(yield* Fiber.join(received)).toMatchObject([{ text: "hello" }])
    }, { skip })
  }

  test("are refused where they would cost the connection, or differ for one filter", function* (logs) {
    const { bus } = yield* echoClient((yield* embedded({}, { maxPacketSize: 2000 })).url)
    const refusal = (value) => Effect.flip(bus.subscribe("t", { userProperties: { name: value } }))
    expect((yield* refusal("\0")).message).toContain(`user property "name" that holds a control character`)
    expect((yield* refusal(["x".repeat(40_000), "x".repeat(40_000)])).message).toContain("over 65536 bytes")
    expect(yield* refusal("x".repeat(2000))).toMatchObject({ reason: "Refused", reasonCode: 0x95 })
    yield* bus.subscribe("t", { userProperties: { name: "one" } })
    expect((yield* refusal("two")).message).toContain("already subscribed with other options")
    expect(logs).toEqual([])
  })
})

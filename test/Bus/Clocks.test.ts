import { describe, expect, vi } from "@effect/vitest"
import { Duration, Effect, Fiber } from "effect"
import { afterEach } from "vitest"
import * as Engine from "../../src/Bus/Broker/Engine.js"
import * as BusConfig from "../../src/Bus/Config/BusConfig.js"
import * as MqttDriver from "../../src/Bus/Mqtt/MqttDriver.js"
import * as MemorySocket from "../../src/Bus/Mqtt/Socket/MemorySocket.js"
import { sharedSettings } from "../../src/Pool/Config/PoolConfig.js"
import { eventually, freePort } from "../support/basics.js"
import { folderWith } from "../support/bkpr.js"
import { embedded, take } from "../support/buses.js"
import { echoClient } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"

afterEach(() => void vi.restoreAllMocks())

describe("the default keep-alive", () => {
  const configured = Effect.flatMap(folderWith({ "bus.config.json": [{ bus_id: "a" }] }), (configDir) =>
    BusConfig.select({ configDir }))

  test("makes the broker wait for a blocked loop longer than a pool does", function* () {
    const between = yield* proxy((yield* embedded()).port)
    for (const options of [{}, yield* configured]) yield* echoClient({ ...options, url: between.url })
    const announced = between.hops.flatMap(({ packet }) => packet.keepalive ?? [])
    expect(announced).toHaveLength(2)
    // The last ping may be 10 s old when the loop stops, and the pool's watchdog takes two beats more.
    for (const seconds of announced) expect(seconds * 1.5 - 10).toBeGreaterThan(sharedSettings.hang_timeout.default + 2)
  })

  test("pings every 10 s, and gives a silent broker up after 30 s", function* (logs) {
    const engine = yield* Engine.make()
    const pings = []
    let [now, beat] = [0, undefined]
    const dial = (onOpen) => {
      const [ours, theirs] = MemorySocket.pair()
      const write = ours.write.bind(ours)
      engine.accept(theirs)
      ours.every = (millis, task) => (beat = () => (now += millis, task()), () => beat = undefined)
      ours.write = (bytes) => bytes[0] === 0xc0 ? pings.push(now) > 0 : write(bytes)
      ours.defer(() => onOpen(ours))
      return () => ours.destroy()
    }
    vi.spyOn(performance, "now").mockImplementation(() => now)
    yield* (yield* MqttDriver.make(yield* configured, [{ label: "memory", dial }])).connect()
    while (beat !== undefined && now < 200_000) beat()
    expect([pings, now]).toEqual([[10_000, 20_000, 30_000], 35_000])
    vi.restoreAllMocks()
    yield* eventually(() => logs.some((line) => line.includes("the broker has been silent for 30 s")))
  })
})

describe.for([["back", -1], ["ahead", 1]])("where the wall clock steps %s by an hour again and again", ([, sign]) => {
  const stepping = Effect.sync(() => {
    let wall = Date.now()
    vi.spyOn(Date, "now").mockImplementation(() => wall += sign * 3_600_000)
  })

  test("pings go on, and a silent broker is still given up", function* (logs) {
    const between = yield* proxy((yield* embedded()).port)
    const { bus } = yield* echoClient({ url: between.url, keepAlive: "1 second" })
    yield* stepping
    while (between.hops.filter(({ packet }) => packet.cmd === "pingreq").length < 2) yield* Effect.sleep(10)
    between.tamper = ({ toBroker }) => toBroker ? undefined : null
    expect((yield* Effect.flip(bus.publish("t", "", { qos: 1 }))).reason).toBe("Unconfirmed")
    while (!logs.some((line) => line.includes("Lost bus"))) yield* Effect.sleep(10)
  })

  test("the pauses between connection attempts keep their length", function* () {
    const port = yield* freePort
    const between = yield* proxy(port)
    yield* stepping
    const startedAt = performance.now()
    const connecting = yield* Effect.fork(echoClient(between.url))
    while (between.connections < 4) yield* Effect.sleep(10)
    // The shortest that the first three pauses can be.
    expect(performance.now() - startedAt).toBeGreaterThan(25 + 50 + 100 - 5)
    yield* embedded({ port })
    expect((yield* Fiber.join(connecting)).bus.id).toBe("backend")
  })

  test("a message expires after its own time", function* () {
    const { bus } = yield* echoClient((yield* embedded()).url)
    yield* stepping
    yield* bus.publish("r/1", "short", { qos: 1, retain: true, expiry: "1 second" })
    yield* bus.publish("r/2", "long", { qos: 1, retain: true, expiry: "10 minutes" })
    const first = Effect.scoped(Effect.flatMap(bus.subscribe("r/+"), ({ messages }) => take(messages, 1)))
    const [kept] = yield* Effect.repeat(Effect.delay(first, 50), { until: ([{ text }]) => text === "long" })
    expect(Duration.toSeconds(kept.expiry)).toSatisfy((seconds) => seconds > 400 && seconds <= 600)
  })
})

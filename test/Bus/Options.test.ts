import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Redacted } from "effect"
import * as BrowserBus from "../../src/Bus/BrowserBus.js"
import { Broker, Bus } from "../../src/index.js"
import { freePort } from "../support/basics.js"
import { embedded, on, start, take } from "../support/buses.js"
import { echoClient } from "../support/echo.js"
import { test } from "../support/test.js"

const secret = Redacted.make("s3cret")

const failureOf = (layer) => Effect.flip(Effect.scoped(Effect.suspend(() => Layer.build(layer()))))

const expectNamed = (text) => (error) => {
  expect(error.message).toContain(text)
  expect(error.message).not.toContain("s3cret")
}

describe("an option of a wrong type is named", () => {
  it.live.each([
    [{ url: 1883 }, "url is 1883: expected a string or a Redacted string"],
    [{ url: new URL("mqtt://ann:s3cret@127.0.0.1") }, "url is an object"],
    [{ url: ["ws://127.0.0.1:1", undefined] }, "url is a list"],
    [{ url: Redacted.make(undefined) }, "url is an object"],
    [{ username: secret }, "username is an object: expected a string"],
    [{ username: "ann", password: Redacted.make(1234) }, "password is an object: expected a string wrapped in"],
    [{ role: true }, "role is true"],
    [{ forwardTo: ["a"] }, "forwardTo is a list"],
    [{ authSalt: "s3cret" }, "authSalt is a string"],
    [{ orderedAcks: "false" }, "orderedAcks is a string: expected a boolean"],
    [{ keepAlive: NaN }, "keepAlive is no duration"],
    [{ tls: "s3cret" }, "tls is a string"],
    [{ tls: { key: "s3cret" } }, "tls.key is a string"],
    [{ tls: { verify: "false" } }, "tls.verify is a string"]
  ])("by the layers of a bus (%#)", ([options, text]) =>
    Effect.gen(function* () {
      const url = `wss://127.0.0.1:${yield* freePort}`
      for (const { layer } of [Bus, BrowserBus]) {
        expectNamed(text)(yield* failureOf(() => layer({ url, timeout: 100, ...options })))
      }
    }))

  test("where it is all of a layer's options", function* () {
    for (const target of [null, 1883, ["mqtt://127.0.0.1:1"], new URL("mqtt://ann:s3cret@127.0.0.1:1")]) {
      for (const { layer } of [BrowserBus, Bus]) expectNamed("must be a URL")(yield* failureOf(() => layer(target)))
    }
    expectNamed("url is missing")(yield* failureOf(() => BrowserBus.layer({})))
    expectNamed("options is a string")(yield* failureOf(() => Bus.layerConfig("config")))
    expectNamed("configDir is an object")(yield* failureOf(() => Bus.layerConfig({ configDir: new URL("file:///") })))
  })

  it.live.each([
    [["t"], "payload is missing"],
    [["t", { a: 1 }], "payload is an object: expected a string or a Uint8Array"],
    [[7, ""], "topic is 7"],
    [["t", "", 1], "options is 1"],
    [["t", "", { retain: "false" }], "retain is a string"],
    [["t", "", { expiry: "soon" }], "expiry is a string: expected a duration"],
    [["t", "", { responseTopic: secret }], "responseTopic is an object"],
    [["t", "", { correlationData: "s3cret" }], "correlationData is a string"],
    [["t", "", { userProperties: { tenant: 7 } }], "userProperties.tenant is 7"],
    [["t", "", { userProperties: { auth: secret } }], "userProperties.auth is an object"],
    [["t", "", { userProperties: new Map([["a", "b"]]) }], "userProperties is an object"]
  ])("by publish (%#)", ([args, text]) =>
    on(Bus.layerMemory, function* () {
      expectNamed(text)(yield* Effect.flip((yield* Bus.Bus).publish(...args)))
    }))

  it.live.each([
    [[], "filters is missing"],
    [[["t", 7]], "filters is a list"],
    [["t", { qos: "1" }], "QoS is a string"],
    [["t", { retained: "false" }], "retained is a string"],
    [["t", { manualAck: "no" }], "manualAck is a string"],
    [["t", { prefetch: "4" }], "prefetch is a string"]
  ])("by subscribe (%#)", ([args, text]) =>
    on(Bus.layerMemory, function* () {
      expectNamed(text)(yield* Effect.flip((yield* Bus.Bus).subscribe(...args)))
    }))

  const listener = (options) => ({ listeners: [{ port: 0, ...options }] })
  it.live.each([
    [null, "options is null"],
    [{ listeners: { port: 0 } }, "listeners is an object: expected a list"],
    [{ ...listener(), limits: 5 }, "limits is 5"],
    [{ ...listener(), limits: { maxConnections: "5" } }, `not the string "5"`],
    [{ ...listener(), limits: { orphanTimeout: NaN } }, "limits.orphanTimeout must be a duration"],
    [listener({ port: true }), "listeners[0].port is true"],
    [listener({ host: null, port: -1 }), "listeners[0].host is null"],
    [listener({ host: "mqtt://ann:s3cret@127.0.0.1", port: -1 }), "listeners[0].host is a string: expected an address"],
    [listener({ tls: false }), "listeners[0].tls is false"],
    [listener({ tls: { cert: "", key: "s3cret" } }), "listeners[0].tls.key is a string"],
    [listener({ protocol: "ws", origins: "*" }), "listeners[0].origins is a string"],
    [listener({ users: { ann: "s3cret" } }), `listeners[0].users["ann"] is a string`],
    [listener({ users: { ann: {} } }), `users["ann"].password is missing`],
    [listener({ users: { ann: { password: "s3cret" } } }), `users["ann"].password is a string`],
    [listener({ users: { ann: { password: secret, read: "news" } } }), `users["ann"].read is a string`]
  ])("by the broker (%#)", ([options, text]) =>
    Effect.map(failureOf(() => Broker.layer(options)), (error) => {
      expectNamed(text)(error)
      expect(error.code).toBe("EINVAL")
    }))
})

describe("an option that is undefined is absent", () => {
  const blank = (names, value) => Object.fromEntries(names.split(" ").map((name) => [name, value]))

  for (const value of [undefined, null]) {
    test(`for a bus, as ${value}`, function* () {
      const { url } = yield* embedded({ ...blank("host protocol tls users origins"), port: undefined }, {
        maxConnections: value
      })
      const options = blank("id role tls username password timeout keepAlive orderedAcks authSalt forwardTo", value)
      const { bus } = yield* echoClient({ ...options, url })
      const { messages } = yield* bus.subscribe("t", blank("qos manualAck prefetch noLocal retained capacity", value))
      yield* bus.publish("t", "", {
        ...blank("qos retain expiry responseTopic correlationData contentType", value),
        userProperties: { gone: value, kept: "1" }
      })
      expect([bus.role, (yield* take(messages, 1))[0].userProperties]).toEqual(["backend", { kept: "1" }])
    })
  }

  test("for a user of the broker", function* () {
    const { url } = yield* embedded({ users: { ann: { password: secret, read: undefined }, bob: undefined } })
    yield* echoClient({ url, username: "ann", password: secret })
    expect((yield* Effect.flip(echoClient({ url, username: "bob", password: secret }))).reason).toBe("Refused")
  })
})

test("a port as a string, a password as bytes and 1 for true are taken", function* () {
  const [port, password] = [yield* freePort, Redacted.make(Buffer.from("s3cret"))]
  yield* start(Broker.layer({ listeners: [{ port: `${port}`, users: { ann: { password } } }] }))
  const { bus } = yield* echoClient({ url: `mqtt://127.0.0.1:${port}`, username: "ann", password, orderedAcks: 1 })
  yield* bus.publish("t", "kept", { qos: 1, retain: 1 })
  expect(yield* take((yield* bus.subscribe("t")).messages, 1)).toMatchObject([{ text: "kept", retain: true }])
})

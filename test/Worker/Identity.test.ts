import { describe, expect } from "@effect/vitest"
import { Effect, Layer, Redacted, Stream } from "effect"
import { Authorization, Bus, Client, Method, RemoteSession, Service, Worker } from "../../src/index.js"
import { rawCall, serve, start, take } from "../support/buses.js"
import { anything } from "../support/echo.js"
import { backendBus, site } from "../support/routing.js"
import { test as plainTest, tester } from "../support/test.js"

plainTest("a session that is bound inside withAuth holds the request's own auth", function* () {
  const Rooms = Service.make("rooms", { join: Method.call() })
  const { backend, client } = yield* site()
  const join = () => Effect.orDie(RemoteSession.bind({ address: "frontend.lobby" }))
  yield* start(Worker.layer(Rooms, { join }, { middleware: Client.withAuth(Redacted.make("service-token")) }).pipe(
    Layer.provide([Authorization.allowAll, Bus.layer(backendBus(backend.url))])
  ))
  const { app, run } = yield* client
  yield* run(Client.call("rooms.join"))
  expect(yield* app.whoami()).toBe(null)
  yield* app.login("ann")
  yield* run(Client.call("rooms.join"))
  expect(yield* app.whoami()).toBe("token-ann")
})

describe("a request's MQTT properties", () => {
  const test = tester({ layer: Bus.layerMemory })
  const Mirror = Service.make("mirror", {
    message: Method.call({ result: anything.result }),
    own: Method.call({ result: anything.result }),
    nested: Method.call(anything),
    items: Method.stream({ item: anything.result }),
    told: Method.notification()
  })
  const mirror = Effect.gen(function* () {
    const told = yield* Effect.makeLatch()
    const heard = []
    yield* serve(Worker.layer(Mirror, {
      message: (_, { message }) => Effect.succeed({ ...message, correlationData: [...message.correlationData] }),
      own: (_, { message }) => Effect.succeed(message.userProperties),
      nested: (passesOn, { message }) =>
        Effect.orDie(Client.withProperties(Client.call("mirror.own"), passesOn ? message.userProperties : {})),
      items: (_, { message }) => Stream.make(message.userProperties),
      told: (_, { message }) => (heard.push({ ...message.userProperties }), told.open)
    }))
    return { client: yield* Client.make(Mirror), heard: Effect.as(told.await, heard) }
  })

  test("reach its handler, without the secrets among them", function* () {
    yield* mirror
    const { text } = yield* rawCall("mirror", `{"jsonrpc":"2.0","method":"mirror.message","id":1}`, {
      correlationData: Uint8Array.of(1, 2),
      contentType: "application/json",
      userProperties: { auth: "s3cret", clid: "s3cret", tenant: ["first", "second"], constructor: "text" }
    })
    expect(JSON.parse(text).result).toEqual({
      topic: "req/backend/mirror",
      qos: 1,
      responseTopic: expect.stringMatching(/^res\//),
      correlationData: [1, 2],
      contentType: "application/json",
      userProperties: { tenant: "first", constructor: "text" }
    })
  })

  test("hold what a caller has set, which goes no further by itself", function* () {
    const { client, heard } = yield* mirror
    const properties = { tenant: "acme", locale: "né-🐝" }
    const set = Client.withProperties(properties)
    expect(yield* set(client.own())).toEqual(properties)
    expect(yield* set(take(client.items(), 1))).toEqual([properties])
    expect(yield* Effect.zipRight(set(client.told()), heard)).toEqual([properties])
    expect(yield* set(Client.withProperties(client.own(), { tenant: undefined, plan: "" })))
      .toEqual({ locale: "né-🐝", plan: "" })
    expect([yield* set(client.nested(false)), yield* set(client.nested(true))]).toEqual([{}, properties])
  })

  test("are refused at the caller past their bounds, with the cause", function* () {
    const { client } = yield* mirror
    const many = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`p${index}`, "é".repeat(512)]))
    expect(yield* Client.withProperties(client.own(), many(8))).toEqual(many(8))
    for (const [properties, cause] of [
      [many(9), "9 properties, and the limit is 8"],
      [{ big: "é".repeat(513) }, `"big" is over 1024 bytes`],
      [{ auth: "root" }, `"auth" belongs to the protocol`],
      [{ _bkpr_vouched: "router" }, "belongs to the protocol"],
      [{ "two words": "" }, `name "two words"`],
      [{ count: 7 }, `"count" is not a string`],
      [{ line: "one\ntwo" }, "control character"]
    ]) {
      expect((yield* Effect.flip(Client.withProperties(client.own(), properties))).message).toContain(cause)
    }
  })
})

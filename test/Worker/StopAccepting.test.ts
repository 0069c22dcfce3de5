import { describe, expect } from "@effect/vitest"
import { Effect, Schema } from "effect"
import { Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, rawCall, serve } from "../support/buses.js"
import { range } from "../support/echo.js"
import { tester } from "../support/test.js"

const named = { result: Schema.String }
const methods = {
  buy: Method.call(named),
  look: Method.call(named),
  stop: Method.call({ params: Schema.Unknown }),
  opened: Method.notification(),
  closed: Method.notification()
}
const Shop = Service.make("shop", methods)
const WithRest = Service.make("shop", { ...methods, "*": Method.notification() })

const worker = (name, service = Shop) => {
  const ran = []
  const handler = (_, { method }) => Effect.sync(() => (ran.push(method.slice(5)), name))
  const handlers = Object.fromEntries(Object.keys(service.methods).map((key) => [key, handler]))
  const stop = (only) => Worker.stopAccepting(service, only)
  return Effect.as(serve(Worker.layer(service, { ...handlers, stop })), ran)
}

const isHeard = (topic) =>
  Effect.flatMap(Bus.Bus, (bus) => Effect.map(bus.publish(topic, "", { qos: 1 }), ({ unheard }) => !unheard))

describe.for(everyDriver)("stopping a method by name on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })

  test("leaves its calls to the other workers, each once, and goes on with the rest", function* () {
    const first = yield* worker("first")
    const shop = yield* Client.make(Shop)
    yield* shop.stop(["buy"])
    expect([(yield* Effect.flip(shop.buy()))._tag, yield* shop.look()]).toEqual(["MethodNotAvailable", "first"])
    const batch = yield* rawCall("shop", `[{"jsonrpc":"2.0","method":"shop.buy","id":1}]`)
    expect(JSON.parse(batch.text)).toMatchObject([{ id: 1, error: { code: -31601 } }])

    const second = yield* worker("second")
    for (let call = 0; call < 10; call++) yield* shop.buy.fire()
    expect(yield* Effect.forEach(range(20), () => shop.buy(), { concurrency: 3 })).toEqual(Array(20).fill("second"))
    yield* eventually(() => expect(second).toEqual(Array(30).fill("buy")))
    expect(first).toEqual(["look"])
  })

  test("unsubscribes from a notification, and from the calls once none is left", function* () {
    const ran = yield* worker("only")
    const shop = yield* Client.make(Shop)
    yield* shop.stop(["opened"])
    yield* Effect.all([shop.opened(), shop.closed()])
    yield* eventually(() => expect(ran).toEqual(["closed"]))
    expect(yield* isHeard("msg/backend/shop/opened")).toBe(false)
    yield* shop.stop(["buy", "look", "stop"])
    expect(yield* isHeard("req/backend/shop")).toBe(false)
  })
})

describe("stopping a method by name", () => {
  const test = tester({ layer: Bus.layerMemory })

  test("tells a named notification from the wildcard that shares its subscription", function* () {
    const ran = yield* worker("only", WithRest)
    const send = Effect.forEach(["opened", "other", "closed"], (name) => Client.notify(`shop.${name}`))
    for (const [stopped, heard] of [["opened", ["other", "closed"]], ["*", ["closed"]]]) {
      yield* Client.call("shop.stop", [stopped])
      yield* send
      yield* eventually(() => ran.at(-1) === "closed")
      expect(ran.splice(0)).toEqual(heard)
    }
    yield* Client.call("shop.stop", ["closed"])
    expect(yield* isHeard("msg/backend/shop/other")).toBe(false)
  })

  test("names a method that there is not, and a name that is not in a list", function* (logs) {
    yield* worker("only")
    for (const only of [["bye"], "buy"]) yield* Effect.flip(Client.call("shop.stop", only))
    expect(logs).toEqual([expect.stringContaining(`no method "bye"`), expect.stringContaining(`or a list, not "buy"`)])
    expect(yield* Client.call("shop.buy")).toBe("only")
  })
})

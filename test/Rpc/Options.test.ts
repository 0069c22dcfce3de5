import { describe, expect, it } from "@effect/vitest"
import { Cause, Effect, Layer, Redacted, Schema } from "effect"
import { Bus, Client, JsonRpc, Log, Method, Service, Worker } from "../../src/index.js"
import { serve } from "../support/buses.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })

const Ping = Service.make("ping", { ping: Method.call() })

const messageOf = (effect) => Effect.map(Effect.flip(Effect.sandbox(effect)), (cause) => Cause.squash(cause).message)

describe("an option of a wrong type is named, and an undefined one is absent", () => {
  it("in a contract", () => {
    for (const [spec, text] of [
      [{ params: { id: Schema.Int } }, "In Method.call, params is an object: expected a schema"],
      [{ result: Schema.Struct }, "result is a function"],
      [{ error: [Schema.Never] }, "error is a list"],
      [{ timeout: "5s" }, "timeout is a string: expected a duration"],
      [{ deflate: "yes" }, "deflate is a string"],
      [{ idempotent: "false" }, "idempotent is a string"],
      [{ interruptible: "false" }, "interruptible is a string"],
      [{ description: 7 }, "description is 7"],
      [Schema.String, "takes an object of options"]
    ]) expect(() => Method.call(spec)).toThrow(text)
    expect(() => Method.stream({ item: String })).toThrow("In Method.stream, item is a function")
    expect(Method.call({ params: undefined, result: null, timeout: undefined, deflate: undefined }))
      .toEqual(Method.call())
    expect(() => Service.make("a", { b: Method.call })).toThrow("The method a.b is not made by Method.call")
    expect(() => Service.make("a")).toThrow("has no methods")
    expect(() => Service.make({})).toThrow("name first")
  })

  test("in a client", function* () {
    yield* serve(Worker.layer(Ping, { ping: () => Effect.void }))
    const { ping } = yield* Client.make(Ping, { timeout: undefined, middleware: undefined })
    for (const [effect, text] of [
      [Client.make(Ping, { timeout: "soon" }), "In Client.make, timeout is a string"],
      [Client.make(Ping, { middleware: [] }), "middleware is a list"],
      [Client.make("ping"), "not made by Service.make"],
      [ping(undefined, { timeout: NaN }), "timeout is NaN"],
      [ping.fire(undefined, { address: 7 }), "address is 7"],
      [Client.call(Ping), "name is not a string"],
      [Client.listen(/ping/), "pattern is not a string"],
      [Client.withAuth(ping(), "s3cret"), "auth is a string: expected a string wrapped in Redacted.make"],
      [Client.withAuth(ping(), Redacted.make(7)), "auth is an object"],
      [Client.withProperties(ping(), "tenant"), "properties is a string"]
    ]) expect(yield* messageOf(effect)).toContain(text)
    expect(yield* ping(undefined, { timeout: undefined, address: undefined })).toBeUndefined()
    expect(yield* Effect.forEach([undefined], ping)).toEqual([undefined])
  })

  test("in a layer", function* () {
    const url = "http://127.0.0.1:1"
    for (const [layer, text] of [
      [JsonRpc.layerHttp(undefined), "url is missing"],
      [JsonRpc.layerHttp({ url: 3000 }), "url is 3000"],
      [JsonRpc.layerHttp({ url, prefix: false }), "prefix is false"],
      [JsonRpc.layerHttp({ url, headers: new Headers({ a: "b" }) }), "headers is an object"],
      [JsonRpc.layerHttp({ url, headers: { a: {} } }), `The header "a" is not valid`],
      [JsonRpc.layerHttp({ url, client: fetch }), "client is a function"],
      [JsonRpc.layerHttp({ url: "https://127.0.0.1:1", tls: { key: "s3cret" } }), "tls.key is a string"],
      [JsonRpc.layerSocket({ url: "tls://127.0.0.1:1", tls: { verify: "no" } }), "tls.verify is a string"],
      [Log.layer({}), "In Log.layer, service is missing"],
      [Log.layer({ service: "a", level: "verbose" }), "level is a string: expected one of fatal,"],
      [Log.layer({ service: "a", write: process.stderr }), "write is an object"],
      [Log.replace(console), "takes a Logger"]
    ]) expect(yield* messageOf(Layer.build(layer))).toContain(text)
    yield* Layer.build(JsonRpc.layerHttp({ url, prefix: undefined, headers: { a: undefined }, tls: undefined }))
    yield* Layer.build(Log.layer({ service: "a", level: undefined, pool: undefined }))
  })
})

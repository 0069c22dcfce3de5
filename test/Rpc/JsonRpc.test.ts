import { describe, expect, it } from "@effect/vitest"
import { Effect, Queue } from "effect"
import fc from "fast-check"
import { Bus, Method, Service, Worker } from "../../src/index.js"
import { on, rawCall, serve, take } from "../support/buses.js"
import { anything, range } from "../support/echo.js"

const Spec = Service.make("spec", { echo: Method.call(anything), note: Method.call(anything) })

const test = (name, body) =>
  it.live(name, () => on(Bus.layerMemory, function* () {
    const notes = yield* Queue.unbounded()
    yield* serve(Worker.layer(Spec, { echo: Effect.succeed, note: (params) => Queue.offer(notes, params) }))
    yield* Effect.gen(() => body(notes))
  }))

const text = (payload) => Effect.map(rawCall("spec", payload), (message) => message.text)
const json = (payload) =>
  Effect.map(
    text(typeof payload === "string" || payload instanceof Uint8Array ? payload : JSON.stringify(payload)),
    JSON.parse
  )
const request = (id, params = 1, method = "spec.echo") => ({ jsonrpc: "2.0", method, params, id })
const failed = (id, code) => ({ jsonrpc: "2.0", id, error: expect.objectContaining({ code }) })

describe("JSON-RPC at a worker", () => {
  test("an id comes back exactly as it came", function* () {
    for (const id of ["1", `"1"`, "0", "-5", "1.5", `""`, `"é\\"}"`, "null", "12345678901234567891", "1e400"]) {
      expect(yield* text(`{"jsonrpc":"2.0","method":"spec.echo","params":{"id":7},"id":${id}}`))
        .toBe(`{"jsonrpc":"2.0","id":${id},"result":{"id":7}}`)
    }
    const ids = ["9007199254740993", "9007199254740992"]
    expect(yield* text(`[${ids.map((id) => `{"jsonrpc":"2.0","method":"spec.echo","id":${id}}`)}]`))
      .toBe(`[${ids.map((id) => `{"jsonrpc":"2.0","id":${id},"result":null}`)}]`)
  })

  test("what is not JSON is a parse error with a null id", function* () {
    for (const payload of ["", "{", `{"jsonrpc":"2.0","method":"spec.echo","id":1`, Uint8Array.of(0x22, 0xff, 0x22)]) {
      expect(yield* json(payload)).toEqual(failed(null, -32700))
    }
  })

  test("what is not a request is invalid, with its id where one could be read", function* () {
    for (const payload of ["1", "null", "[]", `"text"`, { jsonrpc: "2.0", method: 1 }, request({}), request(true)]) {
      expect(yield* json(payload)).toEqual(failed(null, -32600))
    }
    for (const payload of [{ method: "spec.echo", id: 3 }, { ...request(3), jsonrpc: 2 }, { jsonrpc: "2.0", id: 3 }]) {
      expect(yield* json(payload)).toEqual(failed(3, -32600))
    }
  })

  test("a batch gets one list, with nothing for its notifications", function* (notes) {
    const batch = [
      request("a"),
      request(undefined, "seen", "spec.note"),
      1,
      request(2, 1, "spec.nothing"),
      request(3, 1, "other.echo")
    ]
    expect(yield* json(batch))
      .toEqual([{ jsonrpc: "2.0", id: "a", result: 1 }, failed(null, -32600), failed(2, -32601), failed(3, -32601)])
    expect(yield* Queue.take(notes)).toBe("seen")
    expect(yield* json(range(1000).map((id) => request(id)))).toHaveLength(1000)
    expect(yield* json(range(1001).map((id) => request(id)))).toEqual(failed(null, -32600))
  })

  test("a batch holds no more results than fit in a message", function* () {
    const Big = Service.make("big", { get: Method.call(anything) })
    yield* serve(Worker.layer(Big, { get: () => Effect.succeed("x".repeat(5_000_000)) }))
    const { text } = yield* rawCall("big", JSON.stringify(range(5).map((id) => request(id, 1, "big.get"))))
    expect(JSON.parse(text).map(({ error, result }) => error?.code ?? result.length))
      .toEqual([5_000_000, 5_000_000, 5_000_000, -31602, -31602])
  })

  test("a request without an id is never answered, alone, failing or in a batch", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("res/me")
    for (const payload of [
      request(undefined),
      request(undefined, 1, "spec.nothing"),
      [request(undefined)],
      request("last")
    ]) {
      yield* bus.publish("req/backend/spec", JSON.stringify(payload), { qos: 1, responseTopic: "res/me" })
    }
    expect(JSON.parse((yield* take(messages, 1))[0].text).id).toBe("last")
  })

  test("nesting is allowed to 512 levels", function* () {
    const nested = (depth) =>
      `{"jsonrpc":"2.0","method":"spec.note","id":1,"params":${"[".repeat(depth - 1)}${"]".repeat(depth - 1)}}`
    expect(yield* json(nested(512))).toMatchObject({ result: true })
    expect(yield* json(nested(513))).toEqual(failed(1, -32600))
    expect(yield* json(nested(200_000))).toEqual(failed(1, -32600))
  })

  test("names from Object.prototype are not methods", function* () {
    for (const name of ["constructor", "toString", "__proto__"]) {
      expect(yield* json(request(1, 1, `spec.${name}`))).toEqual(failed(1, -32601))
    }
  })

  test("correlation data and the caller's address come back, and nothing else", function* () {
    const options = {
      correlationData: Uint8Array.of(9),
      userProperties: { addr: "priv/x@front", auth: "a", clid: "x" }
    }
    const response = yield* rawCall("spec", JSON.stringify(request(1)), options)
    expect([[...response.correlationData], response.userProperties]).toEqual([[9], { addr: "priv/x@front" }])
  })

  test("any JSON with an id gets exactly one well-formed answer", function* () {
    const shape = fc.record({
      jsonrpc: fc.constantFrom("2.0", "1.0", 2),
      method: fc.oneof(fc.constant("spec.echo"), fc.jsonValue()),
      params: fc.jsonValue(),
      id: fc.jsonValue()
    })
    for (const payload of fc.sample(shape, { seed: 7, numRuns: 200 })) {
      const answer = yield* json(payload)
      expect(Object.keys(answer)).toEqual(["jsonrpc", "id", expect.stringMatching(/^(result|error)$/)])
    }
  })
})

describe("a contract", () => {
  it("refuses names that cannot go on the wire", () => {
    for (const name of ["", "a..b", "a/b", "a.#", "é", "a\n"])
      expect(() => Service.make(name, {})).toThrow("is not valid")
    for (const name of ["_bkpr.x", "a._b"]) expect(() => Service.make(name, {})).toThrow("is reserved")
    expect(() => Service.make("a", { "b.c": Method.call() })).toThrow(`The method name "b.c" is not valid`)
    for (const key of ["_b", "then"]) expect(() => Service.make("a", { [key]: Method.call() })).toThrow("is reserved")
  })
})

import { describe, expect, it } from "@effect/vitest"
import { Effect, Schema } from "effect"
import fc from "fast-check"
import { vi } from "vitest"
import { Bus, Client, JsonRpc, Method, Service, Worker } from "../../src/index.js"
import { rawCall, serve } from "../support/buses.js"
import { foreignService } from "../support/foreign.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })

const SIZE = 15 * 1024 * 1024

const nested = (depth) => "[".repeat(depth) + "]".repeat(depth)
const wide = (size) => `[${"{},".repeat(size / 3)}{}]`
/** Too deep only at its end. */
const wideThenDeep = `[${wide(SIZE)},${nested(600)}]`

/** Gives the length of the longest text that has been parsed since. */
const watchParsing = Effect.map(
  Effect.acquireRelease(Effect.sync(() => vi.spyOn(JSON, "parse")), (spy) => Effect.sync(() => spy.mockRestore())),
  (spy) => () => Math.max(0, ...spy.mock.calls.map(([text]) => text.length))
)

const Spec = Service.make("spec", { echo: Method.call({ params: Schema.Unknown, result: Schema.Unknown }) })
const request = (params, id = 7) => `{"jsonrpc":"2.0","method":"spec.echo","params":${params},"id":${id}}`

describe("a message over the nesting or batch limit is refused before it is parsed", () => {
  test("at a worker, with its id, and without the rest of its batch", function* () {
    yield* serve(Worker.layer(Spec, { echo: Effect.succeed }))
    const longest = yield* watchParsing
    const answer = (payload) => Effect.map(rawCall("spec", payload), ({ text }) => JSON.parse(text))
    const refusal = (id, why) => ({ id, error: { code: -32600, data: expect.stringContaining(why) } })
    expect(yield* answer(wide(SIZE))).toMatchObject(refusal(null, "at most 1000"))
    expect(yield* answer(request(nested(SIZE / 2)))).toMatchObject(refusal(7, "deeper than 512"))
    expect(yield* answer(`[${request(`{"id":1,"a":${wideThenDeep}}`, `"a\\""`)},${request(1)}]`))
      .toMatchObject([refusal(`a"`, "deeper than 512"), { id: 7, result: 1 }])
    expect(longest()).toBeLessThan(1000)
  })

  test("at a client of a bus", function* () {
    yield* foreignService("deep", () => `"result":${wideThenDeep}`)
    const longest = yield* watchParsing
    expect((yield* Effect.flip(Client.call("deep.get"))).message).toContain("deeper than 512")
    expect(longest()).toBeLessThan(1000)
  })

  test("in the core of the HTTP and socket transports", function* () {
    const core = JsonRpc.makeCore()
    const [first, second] = [core.call("a"), core.call("b")]
    const longest = yield* watchParsing
    expect(core.receive(wide(SIZE))).toMatchObject([{ error: { _tag: "InvalidResponse" } }])
    expect(core.receive(`[{"result":${wideThenDeep},"id":1,"jsonrpc":"2.0"},{"jsonrpc":"2.0","id":2,"result":3}]`))
      .toMatchObject([{ call: first, error: { data: "nested deeper than 512 levels" } }, { call: second, result: 3 }])
    expect(longest()).toBeLessThan(1000)
  })
})

it("brackets, commas and escapes within strings count for no limit", () => {
  const runs = fc.tuple(fc.constantFrom(..."[{],\\\"éx"), fc.constantFrom(1, 2, 63, 64, 65, 1100))
    .map(([unit, count]) => unit.repeat(count))
  const text = fc.array(runs, { maxLength: 6 }).map((parts) => parts.join(""))
  fc.assert(
    fc.property(text, text, fc.constantFrom(510, 511), (key, value, depth) => {
      const core = JsonRpc.makeCore()
      core.call("a")
      const result = { [key]: value, deep: JSON.parse(nested(depth)) }
      expect(core.receive(JSON.stringify({ jsonrpc: "2.0", result, id: 1 })))
        .toMatchObject([{ _tag: depth === 510 ? "Result" : "Failure", call: { id: 1 } }])
    }),
    { seed: 3, numRuns: 200 }
  )
})

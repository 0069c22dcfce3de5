import { describe, expect } from "@effect/vitest"
import { Effect, Schema, Stream } from "effect"
import { Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { rawCall, serve, take } from "../support/buses.js"
import { foreignService, paramsIn } from "../support/foreign.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })

/** It answers with the text that it is given as params. */
const perl = foreignService("perl", (request) => JSON.parse(request).params)

const clientOf = (spec) =>
  Client.make(Service.make("perl", { get: Method.call({ params: Schema.String, ...spec }) }))
    .pipe(Effect.map(({ get }) => get))

const LONG = "9007199254740993"
const EXTREMES = [-(2n ** 63n), 2n ** 64n - 1n]

class OutOfStock extends Schema.TaggedError<OutOfStock>()("OutOfStock", { sku: Schema.BigInt }) {}

describe("another server's error", () => {
  const error = (code, data) => `"error":{"code":${code},"message":"No stock","data":${data}}`

  test("is the declared one that its data fits, also under the code of an error that has none", function* () {
    yield* perl
    const get = yield* clientOf({ error: OutOfStock })
    for (const code of [-32603, `"-32603"`, -32000, `"E_STOCK"`, 7]) {
      const failure = yield* Effect.flip(get(error(code, `{"_tag":"OutOfStock","sku":${LONG}}`)))
      expect([failure instanceof OutOfStock, failure.sku]).toEqual([true, BigInt(LONG)])
    }
    expect(yield* Effect.flip(get(error(-32603, `{"sku":${LONG}}`))))
      .toMatchObject({ _tag: "InternalError", message: "No stock", data: { sku: Number(LONG) } })
  })

  test("keeps a text as its code, with its message and data, also through a handler", function* () {
    yield* perl
    const get = yield* clientOf({})
    const Front = Service.make("front", { get: Method.call({ params: Schema.String }) })
    yield* serve(Worker.layer(Front, { get }))
    for (const code of ["E_STOCK", "22E02", "007"]) {
      for (const send of [get, (yield* Client.make(Front)).get]) {
        const failure = yield* Effect.flip(send(error(`"${code}"`, `{"left":0}`)))
        expect(failure).toMatchObject({ _tag: "TextCodeError", code, message: "No stock", data: { left: 0 } })
        expect(RpcError.isCallError(failure)).toBe(true)
      }
    }
    expect(yield* Effect.flip(get(error(`"42"`, "null")))).toMatchObject({ _tag: "ApplicationError", code: 42 })
    expect(yield* Effect.flip(get(error(1.5, "null"))))
      .toMatchObject({ _tag: "InvalidResponse", message: expect.stringContaining("No stock") })
  })
})

describe("an integer that a double would round", () => {
  test("is exact under a bigint schema, rounded under a number schema, and refused under Int", function* () {
    yield* perl
    const { BigInt: Big, Number: N } = Schema
    class Row extends Schema.Class<Row>("Row")({ id: Big.pipe(Schema.positiveBigInt()), n: N, text: Schema.String }) {}
    for (const [result, json, expected] of [
      [Big, LONG, 9007199254740993n],
      [Schema.Array(Big), `[5, "6", -9223372036854775808,\n18446744073709551615]`, [5n, 6n, ...EXTREMES]],
      [Schema.BigIntFromNumber, LONG, 9007199254740993n],
      [
        Row,
        `{"text":"\\\\\\":${LONG}\\\\","id":${LONG},"n":${LONG}}`,
        new Row({ id: BigInt(LONG), n: 2 ** 53, text: `\\":${LONG}\\` })
      ],
      [Schema.Struct({ id: Big, any: Schema.Unknown }), `{"id":1,"any":[${LONG}]}`, { id: 1n, any: [2 ** 53] }],
      [Schema.Array(Schema.Union(N, Big)), `[5,1000000000000000000,${LONG}]`, [5, 1e18, BigInt(LONG)]],
      [Schema.Tuple(Big, N), `[1,0.${LONG}]`, [1n, Number(`0.${LONG}`)]],
      [Schema.Record({ key: Schema.String, value: Schema.NullOr(Big) }), `{"a":${LONG}}`, { a: BigInt(LONG) }],
      [Big, "9".repeat(1000), 10n ** 1000n - 1n],
      [N, LONG, 2 ** 53],
      [Schema.Unknown, `{"a":${LONG}}`, { a: 2 ** 53 }]
    ]) {
      expect(yield* (yield* clientOf({ result }))(`"result":${json}`), `${result}`).toEqual(expected)
    }
    const Negative = Big.pipe(Schema.negativeBigInt())
    for (const [result, json] of [[Schema.Int, LONG], [Big, `${LONG}.0`], [Big, "1.5"], [Negative, LONG]]) {
      expect((yield* Effect.flip((yield* clientOf({ result }))(`"result":${json}`)))._tag).toBe("InvalidResponse")
    }
  })

  test("is exact in params, in a batch, in a notification and in a stream", function* () {
    const Ids = Service.make("ids", {
      next: Method.call({ params: Schema.Struct({ id: Schema.BigInt }), result: Schema.BigIntFromNumber }),
      seen: Method.notification({ params: Schema.BigInt })
    })
    const raw = []
    yield* serve(Worker.layer(Ids, { next: ({ id }, { params }) => (raw.push(params), Effect.succeed(id + 2n)) }))
    const request = `{"jsonrpc":"2.0","method":"ids.next","params":{"id":${LONG}},"id":1}`
    const response = `{"jsonrpc":"2.0","id":1,"result":9007199254740995}`
    expect((yield* rawCall("ids", request)).text).toBe(response)
    expect((yield* rawCall("ids", `[${request.replace(LONG, "1")},${request}]`)).text).toContain(`3},${response}]`)
    expect(raw[0]).toStrictEqual({ id: 2 ** 53 })

    const [typed, untyped] = [yield* (yield* Client.make(Ids)).seen.listen, yield* Client.listen("ids.seen")]
    yield* (yield* Bus.Bus).publish("msg/backend/ids/seen", `{"jsonrpc":"2.0","method":"ids.seen","params":${LONG}}`)
    expect([...yield* take(typed, 1), ...yield* take(untyped, 1)])
      .toStrictEqual([BigInt(LONG), { method: "ids.seen", params: 2 ** 53 }])

    yield* foreignService("perl", (request) => `"result":[${paramsIn(request)}]`)
    const all = Method.stream({ params: Schema.BigIntFromNumber, item: Schema.BigInt })
    const items = (yield* Client.make(Service.make("perl", { all }))).all(BigInt(LONG))
    expect([...yield* Stream.runCollect(items)]).toEqual([BigInt(LONG)])
  })
})

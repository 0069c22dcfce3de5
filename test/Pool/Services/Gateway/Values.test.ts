import { describe, expect } from "@effect/vitest"
import { Effect, Layer, Schema } from "effect"
import { Gateway } from "../../../../src/gateway.js"
import { Authorization, Bus, Client, JsonRpc, Method, Service, Worker } from "../../../../src/index.js"
import { serve } from "../../../support/buses.js"
import { foreignService, paramsIn } from "../../../support/foreign.js"
import { tester } from "../../../support/test.js"
import { http, json, listening, message } from "./support.js"

const test = tester({ layer: Bus.layerMemory })

const LONG = "9007199254740993"

const Tree = Schema.Struct({ children: Schema.Array(Schema.suspend(() => Tree)) })
const Query = Schema.partial(Schema.Struct({ limit: Schema.Int, tree: Tree }))

const Maths = Service.make("maths", {
  divide: Method.call({ params: Schema.Tuple(Schema.Number, Schema.Number), result: Schema.NullOr(Schema.Number) }),
  next: Method.call({ params: Schema.Struct({ id: Schema.BigIntFromNumber }), result: Schema.BigIntFromNumber }),
  find: Method.call({ params: Query, result: Schema.Unknown })
})

const handlers = {
  divide: ([a, b]) => Effect.succeed(a / b),
  next: ({ id }) => Effect.succeed(id + 2n),
  find: Effect.succeed
}

describe.each([
  ["on a bus", Effect.as(serve(Worker.layer(Maths, handlers)), Maths)],
  ["in its own process", Effect.provide(Gateway.local(Maths, handlers), Authorization.allowAll)]
])("the gateway of a service %s", (_, exposed) => {
  const open = Effect.flatMap(exposed, (service) => listening({ expose: [service] }))

  test("fails a result that JSON cannot hold", function* (logs) {
    const { url } = yield* open
    expect(yield* json(url, message("maths.divide", [1e308, 1e-308]))).toMatchObject({ error: { code: -32000 } })
    expect(logs.join()).toContain("JSON cannot hold Infinity")
  })

  test("serves each form of no params, and converts a query beside a field that has no JSON Schema", function* () {
    const { url } = yield* open
    for (const none of [undefined, null, [], {}]) {
      expect((yield* json(url, message("maths.find", none))).result).toEqual({})
    }
    expect((yield* json(`${url}/maths.find`)).result).toEqual({})
    expect((yield* json(`${url}/maths.find?limit=5`)).result).toEqual({ limit: 5 })
  })

  test("keeps a long integer, in named and listed params, in a query, and for the direct transports", function* () {
    const { socketUrls, url } = yield* open
    const request = (params) => `{"jsonrpc":"2.0","method":"maths.next","params":${params},"id":1}`
    const posts = [`{"id":${LONG}}`, `[${LONG}]`].map((params) => http(url, request(params)))
    for (const answer of [...posts, http(`${url}/maths.next?id=${LONG}`)]) {
      expect((yield* answer).text).toContain(`"result":9007199254740995`)
    }
    for (const layer of [JsonRpc.layerHttp(url), JsonRpc.layerSocket(socketUrls[0])]) {
      const transport = yield* Layer.build(layer)
      const maths = yield* Effect.provide(Client.make(Maths), transport)
      expect(yield* maths.next({ id: BigInt(LONG) })).toBe(9007199254740995n)
      expect(yield* Effect.provide(Client.call("maths.next", { id: 2 ** 53 - 1 }), transport)).toBe(2 ** 53)
    }
  })
})

test("the gateway passes on a foreign worker's text codes and long integers, and no number out of range", function* () {
  yield* foreignService("perl", (request) =>
    request.includes("perl.huge")
      ? `"result":[1e999]`
      : `"error":{"code":"E_STOCK","message":"No stock","data":${paramsIn(request)}}`)
  const { url } = yield* listening({ expose: ["perl"] })
  const send = (method, params) => http(url, `{"jsonrpc":"2.0","method":"perl.${method}","params":${params},"id":1}`)
  expect((yield* send("get", `{"sku":${LONG}}`)).text)
    .toContain(`"error":{"code":"E_STOCK","message":"No stock","data":{"sku":${LONG}}}`)
  expect((yield* send("get", `{"sku":1e999}`)).text).toContain(`"code":-32602`)
  expect((yield* send("huge", "{}")).text).toContain(`"code":-31605`)
})

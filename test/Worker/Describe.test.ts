import { describe, expect, it } from "@effect/vitest"
import { Schema } from "effect"
import { Method, Service } from "../../src/index.js"
import { fromQuery } from "../../src/Pool/Services/Gateway/ParamsConversion.js"
import * as ContractToJson from "../../src/Rpc/Description/ContractToJson.js"

const paramsOf = (params) => ContractToJson.describe(Service.make("a", { b: Method.call({ params }) })).methods[0].params

const Tree = Schema.Struct({ children: Schema.Array(Schema.suspend(() => Tree)) })

describe("a part that JSON Schema cannot describe", () => {
  it("is opaque alone, and the other fields keep their schemas and their conversion from a query", () => {
    const odd = [
      Schema.suspend(() => Tree),
      Schema.optional(Schema.Array(Tree)),
      Schema.declare((value) => Array.isArray(value)),
      Schema.Tuple([], Schema.String, Schema.Number),
      Schema.Array(Schema.UndefinedOr(Schema.Number))
    ]
    for (const field of odd) {
      const fields = { limit: Schema.Int.pipe(Schema.between(1, 9)), exact: Schema.optional(Schema.Boolean), field }
      class Query extends Schema.Class<Query>("Query")(fields) {}
      const WithDefault = Schema.Struct({ ...fields, page: Schema.optionalWith(Schema.Int, { default: () => 1 }) })
      const Named = Schema.Struct({ ...fields, next: Schema.optional(Schema.suspend(() => Named)) })
        .annotations({ identifier: "Named" })
      for (const params of [Schema.Struct(fields), Query, WithDefault, Named, Schema.suspend(() => WithDefault)]) {
        const schema = paramsOf(params)
        expect(fromQuery(new URLSearchParams("limit=5&exact=true"), schema)).toEqual({ limit: 5, exact: true })
        expect(JSON.stringify(schema)).toMatch(/"required":\["limit"(,"field")?\].*"maximum":9/)
      }
    }
    expect(paramsOf(Tree).properties.children).toMatchObject({ type: "array", items: { $id: "/schemas/unknown" } })
  })

  it("is left out where it is an infinite bound", () => {
    const schema = paramsOf(Schema.Number.pipe(Schema.between(0, Infinity)))
    expect([schema.minimum, "maximum" in schema]).toEqual([0, false])
  })

  it("is null where it is undefined outside a struct", () => {
    expect(paramsOf(Schema.UndefinedOr(Schema.Array(Schema.UndefinedOr(Schema.Number)))).anyOf)
      .toMatchObject([{ items: { anyOf: [{ type: "number" }, { type: "null" }] } }, { type: "null" }])
  })
})

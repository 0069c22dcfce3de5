import { describe, expect, it } from "@effect/vitest"
import { Schema } from "effect"
import { Gateway } from "../../src/gateway.js"
import { Method, Service } from "../../src/index.js"
import { Demo } from "../Pool/Services/Gateway/support.js"
import { accepts, faultsOf } from "../support/openrpc.js"

const tree = (leaf) => {
  const Tree = Schema.Struct({ leaf, kids: Schema.Array(Schema.suspend(() => Tree)) }).annotations({
    identifier: "a/Tree"
  })
  return Method.call({ params: Schema.Struct({ note: Schema.optional(Schema.Unknown), root: Tree }), result: Tree })
}
const Gone = Schema.TaggedStruct("Gone", { code: Schema.Literal(410) })
const Woods = Service.make("woods", {
  numbers: tree(Schema.Int),
  words: tree(Schema.String),
  pair: Method.call({
    params: Schema.Tuple(Schema.Date, Schema.optionalElement(Schema.BigInt)),
    error: Schema.Union(Gone, Schema.TaggedStruct("A", {}), Schema.TaggedStruct("B", {}))
  }),
  opaque: Method.call({ params: Schema.instanceOf(URL), result: Schema.Void })
})

describe("the OpenRPC document", () => {
  const document = JSON.parse(JSON.stringify(Gateway.openRpc([Demo, Woods], { title: "Demo", version: "1.2.3" })))
  const method = (name) => document.methods.find((each) => each.name === name)

  it("validates against the meta-schema", () => {
    expect(faultsOf(document)).toEqual([])
    expect(faultsOf({ ...document, methods: [{ name: "a", params: [{ name: "b", schema: { type: 7 } }] }] })).not
      .toEqual([])
  })

  it("describes params, results and errors as the gateway takes and gives them", () => {
    expect(method("demo.subtract")).toMatchObject({
      description: "Takes one number from another.",
      paramStructure: "either",
      params: [{ name: "minuend", required: true, schema: { type: "number" } }, { name: "subtrahend" }]
    })
    expect(method("demo.digits").result.schema).toEqual({ type: "array", items: { type: "number" } })
    expect(method("demo.half")).toMatchObject({ paramStructure: "by-position", errors: [{ code: 1, message: "Odd" }] })
    expect(method("demo.sum")["x-params"]).toMatchObject({ type: "array" })
    expect(method("demo.changed")).toBeUndefined()
    expect(method("woods.words").params.map(({ name }) => name)).toEqual(["root", "note"])
    expect(method("woods.pair")).toMatchObject({
      params: [{ required: true }, { required: false }],
      errors: [{ code: 410, message: "Gone" }, { code: 1, message: "A or B" }]
    })
  })

  it("keeps apart recursive schemas that share a name", () => {
    const fits = (name, leaf) => accepts(document, method(name).result.schema, { leaf, kids: [{ leaf, kids: [] }] })
    expect([fits("woods.numbers", 1), fits("woods.numbers", "a"), fits("woods.words", 1), fits("woods.words", "a")])
      .toEqual([true, false, false, true])
  })
})

import { describe, expect, it } from "@effect/vitest"
import { Arbitrary, Effect, Either, ParseResult, Schema } from "effect"
import fc from "fast-check"
import { onTestFinished, vi } from "vitest"
import * as Codec from "../../src/Rpc/Codec/Codec.js"
import { make, MISS } from "../../src/Rpc/Codec/FastCodec.js"
import { rewrite } from "../../src/Rpc/Codec/SchemaRewrite.js"

const classOf = (a) => class Item extends Schema.Class<Item>("Item")({ a, b: Schema.optional(Schema.Date) }) {}

const { schema } = fc.letrec((tie) => {
  const [one, two] = [tie("schema"), fc.tuple(tie("schema"), tie("schema"))]
  return {
    schema: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(
        Schema.String,
        Schema.Number,
        Schema.Boolean,
        Schema.Null,
        Schema.Int,
        Schema.NonEmptyString.pipe(Schema.brand("Name")),
        Schema.Unknown,
        Schema.Literal("a", 1),
        Schema.Date,
        Schema.NumberFromString.pipe(Schema.positive()),
        Schema.compose(Schema.Trim, Schema.NonEmptyString),
        Schema.BigInt,
        Schema.Struct({})
      ),
      one.map((item) => Schema.Array(item)),
      one.map((item) => Schema.NonEmptyArray(item)),
      one.map((item) => Schema.NullishOr(item)),
      one.map((item) => Schema.OptionFromNullOr(item)),
      one.map(classOf),
      one.map((value) => Schema.Record({ key: Schema.String, value })),
      one.map((a) => Schema.Struct({ a }, { key: Schema.String, value: Schema.Unknown })),
      two.map((members) => Schema.Union(...members)),
      two.map((items) => Schema.Tuple(...items)),
      fc.tuple(one, one, one).map(([a, b, c]) =>
        Schema.Struct({ a, b: Schema.optional(b), c: Schema.optionalWith(c, { exact: true }) })
      ),
      one.map((a) =>
        Schema.Struct({
          a: Schema.propertySignature(a).pipe(Schema.fromKey("c")),
          b: Schema.optionalWith(Schema.Int, { default: () => 7, nullable: true })
        })
      ),
      one.map((a) => Schema.Struct({ a }).pipe(Schema.filter((value) => Object.keys(value).length === 1))),
      one.map((a) => Schema.Struct({ a }).annotations({ parseOptions: { onExcessProperty: "error" } }))
    )
  }
})

/** Values that fit on either side, that nearly fit, and that do not. */
const valuesFor = (each) => {
  const decoded = Arbitrary.make(each)
  const encoded = decoded.map((value) => Either.getOrNull(Schema.encodeUnknownEither(each)(value)))
  const fitting = fc.oneof(decoded, encoded)
  const key = fc.constantFrom("a", "b", "c", "extra", "__proto__", 0)
  const changed = fc.tuple(fitting, key, fc.jsonValue({ maxDepth: 1 })).map(([value, key, other]) =>
    Array.isArray(value) ? Object.assign([...value], { 0: other }) : { ...value, [key]: other }
  )
  return fc.oneof(fitting, fitting, changed, fc.jsonValue({ maxDepth: 2 }), fc.constant(undefined))
}

describe("the fast codec", () => {
  it.for(["allowed", "forbidden"])("agrees with Effect's parser, down to the order of keys, with generated code %s", (mode) => {
    const generated = vi.spyOn(globalThis, "Function")
    if (mode === "forbidden") generated.mockImplementation(() => JSON.parse("refused"))
    onTestFinished(() => generated.mockRestore())
    const verdicts = { fits: 0, misses: 0 }
    const text = (value) => JSON.stringify(value, (_, each) => typeof each === "bigint" ? `${each}` : each)
    for (const [seed, each] of fc.sample(schema, { seed: 1, numRuns: 300 }).entries()) {
      const ast = rewrite(each.ast)
      for (const value of fc.sample(valuesFor(each), { seed, numRuns: 20 })) {
        for (const [parse, isDecoding] of [[Schema.decodeUnknownEither, true], [Schema.encodeUnknownEither, false]]) {
          const expected = Either.getOrElse(parse(Schema.make(ast))(value), () => MISS)
          const converted = make(ast, isDecoding)(value)
          verdicts[expected === MISS ? "misses" : "fits"]++
          expect(converted).toStrictEqual(expected)
          expect(text(converted)).toBe(text(expected))
        }
      }
    }
    expect(Math.min(verdicts.fits, verdicts.misses)).toBeGreaterThan(3000)
    expect(new Set(generated.mock.results.map(({ type }) => type))).toEqual(new Set([mode === "allowed" ? "return" : "throw"]))
  })

  it("takes a field of any name for a name, and never for code", () => {
    const names = [`"]; throw 1; //`, "\\", "\n\u2028", "${miss}", "`", "constructor", "0", ""]
    const { ast } = Schema.Struct(Object.fromEntries(names.map((name) => [name, Schema.String])))
    const value = Object.fromEntries(names.map((name) => [name, name]))
    expect(make(ast, true)({ ...value, other: 1 })).toEqual(value)
  })

  it("runs each filter once for a value that fits", () => {
    let runs = 0
    const Item = Schema.String.pipe(Schema.filter(() => ++runs > 0), Schema.minLength(1), Schema.maxLength(9))
    const { ast } = Schema.Struct({ list: Schema.Array(Schema.UndefinedOr(Item)) })
    const list = [undefined, "a", "b"]
    for (const isDecoding of [true, false]) {
      runs = 0
      expect([make(ast, isDecoding)({ list }), runs]).toEqual([{ list }, 2])
    }
  })

  it.effect("leaves a schema that waits to the parser, from the first time that it does", () =>
    Effect.gen(function* () {
      let runs = 0
      const Later = Schema.transformOrFail(Schema.String, Schema.Number, {
        decode: (text) => (runs++, Effect.promise(async () => text.length)),
        encode: (length) => ParseResult.succeed("x".repeat(length))
      })
      // The second member must not get a value that the first has yet to answer for.
      const codec = Codec.make(Schema.Array(Schema.Union(Later, Schema.String)).ast)
      expect(yield* codec.decode(["abc"])).toEqual([3])
      runs = 0
      expect([yield* codec.decode(["ab"]), runs]).toEqual([[2], 1])
    }))

  it("leaves a schema with a fallback to the parser, which passes over it in a union", () => {
    const Tagged = Schema.TaggedStruct("A", {}).annotations({ decodingFallback: () => Either.right({ _tag: "A" }) })
    const union = Schema.NullOr(Tagged)
    expect([make(union.ast, true)({ _tag: "B" }), Schema.decodeUnknownEither(union)({ _tag: "B" })._tag])
      .toEqual([MISS, "Left"])
  })
})

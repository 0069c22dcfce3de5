import { describe, expect, it } from "@effect/vitest"
import { Arbitrary, Either, Schema } from "effect"
import fc from "fast-check"
import { make, MISS } from "../../src/Rpc/Codec/FastCodec.js"
import { isPlain, print } from "../../src/Rpc/Codec/Json/Stringify.js"

const { schema } = fc.letrec((tie) => ({
  schema: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(
      Schema.String,
      Schema.Number,
      Schema.Boolean,
      Schema.Null,
      Schema.Int,
      Schema.NonEmptyString,
      Schema.Unknown,
      Schema.Literal("a", 1)
    ),
    tie("schema").map((item) => Schema.Array(item)),
    tie("schema").map((item) => Schema.NullishOr(item)),
    fc.tuple(tie("schema"), tie("schema")).map((members) => Schema.Union(...members)),
    fc.tuple(tie("schema"), tie("schema"), tie("schema")).map(([a, b, c]) =>
      Schema.Struct({ a, b: Schema.optional(b), c: Schema.optionalWith(c, { exact: true }) })
    ),
    tie("schema").map((a) => Schema.Struct({ a }).pipe(Schema.filter((value) => Object.keys(value).length === 1)))
  )
}))

/** Values that fit, that nearly fit, and that do not. */
const valuesFor = (each) => {
  const fitting = Arbitrary.make(each)
  const changed = fc.tuple(fitting, fc.constantFrom("a", "b", "c", "extra", 0), fc.jsonValue({ maxDepth: 1 }))
    .map(([value, key, other]) => Object.assign(Array.isArray(value) ? [] : {}, value, { [key]: other }))
  return fc.oneof(fitting, changed, fc.jsonValue({ maxDepth: 2 }), fc.constant(undefined))
}

describe("the fast codec for plain data", () => {
  it("agrees with Effect's parser, in both directions", () => {
    const verdicts = { fits: 0, misses: 0 }
    for (const [seed, each] of fc.sample(schema, { seed: 1, numRuns: 150 }).entries()) {
      const fast = make(each.ast)
      if (fast === undefined) continue
      for (const value of fc.sample(valuesFor(each), { seed, numRuns: 20 })) {
        verdicts[fast.copy(value) === MISS ? "misses" : "fits"]++
        for (const parse of [Schema.decodeUnknownEither, Schema.encodeUnknownEither]) {
          const parsed = parse(each)(value)
          expect(fast.copy(value)).toStrictEqual(Either.getOrElse(parsed, () => MISS))
          const printed = fast.print(value)
          if (Either.isLeft(parsed)) expect(printed).toBe(MISS)
          else if (isPlain(parsed.right, 100)) expect(printed).toBe(JSON.stringify(parsed.right))
          else if (printed !== MISS) expect(printed).toBe(print(parsed.right))
        }
      }
    }
    expect(Math.min(verdicts.fits, verdicts.misses)).toBeGreaterThan(500)
  })

  it("prints any string, key and number as JSON.stringify does, unless that changes it", () => {
    const text = fc.string({ unit: fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code)) })
    const tricky = fc.oneof(text, fc.string({ unit: fc.constantFrom("\"", "\\", "\0", "\x1f", "\ud800", "😀", "a") }))
    fc.assert(
      fc.property(tricky, tricky, fc.double(), (key, string, number) => {
        const struct = Schema.Struct({ [`k${key}`]: Schema.String, number: Schema.Number })
        const value = { [`k${key}`]: string, number }
        expect(make(struct.ast)!.print(value)).toBe(isPlain(number, 0) ? JSON.stringify(value) : MISS)
      }),
      { seed: 1, numRuns: 500 }
    )
  })

  it("prints a long list like a short one, and runs each filter once", () => {
    let runs = 0
    const Item = Schema.String.pipe(Schema.filter(() => ++runs > 0), Schema.minLength(1), Schema.maxLength(9))
    const { print } = make(Schema.Struct({ list: Schema.Array(Schema.UndefinedOr(Item)) }).ast)!
    for (const length of [2, 200]) {
      const list = [undefined, ...Array(length).fill("a")]
      runs = 0
      expect([print({ list }), runs]).toEqual([JSON.stringify({ list }), length])
      expect(print({ list: [...list, ""] })).toBe(MISS)
    }
  })

  it("leaves to the parser what it could get wrong", () => {
    const Plain = Schema.Struct({ a: Schema.String })
    const schemas = [
      Schema.Struct({ when: Schema.Date }),
      Schema.Union(Plain, Schema.Struct({ b: Schema.String })),
      Schema.Array(Plain.annotations({ parseOptions: { onExcessProperty: "error" } })),
      Schema.String.annotations({ decodingFallback: () => Either.right("") }),
      Schema.Struct({ a: Schema.optionalWith(Schema.String, { default: () => "" }) }),
      Schema.Record({ key: Schema.String, value: Schema.String }),
      Schema.NonEmptyArray(Schema.String),
      Schema.Struct({ [Symbol.for("key")]: Schema.String }),
      Schema.Struct({})
    ]
    expect(schemas.map(({ ast }) => make(ast))).toEqual(schemas.map(() => undefined))
  })
})

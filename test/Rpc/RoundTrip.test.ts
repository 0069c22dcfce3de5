import { expect } from "@effect/vitest"
import { Chunk, Effect, Either, Option, Schema, Stream } from "effect"
import fc from "fast-check"
import { Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { serve } from "../support/buses.js"
import { tester } from "../support/test.js"

/**
 * What is sent, and what must arrive. A sample that JSON cannot hold `mustFail`, and one with `undefined` where its
 * list also allows null `mayFail`. The expectations are built beside the values, and owe nothing to a parser.
 */
interface Sample {
  sent: unknown
  expected: unknown
  mustFail?: boolean
  mayFail?: boolean
}

/** `kinds` are those of its values and of its JSON. The members of a union share none, or it would be ambiguous. */
interface Shape {
  schema: Schema.Schema.Any
  kinds: Array<string>
  samples: fc.Arbitrary<Sample>
}

const SECRET = "s3cret"
const EXCESS = { passwordHash: SECRET, toJSON: () => SECRET }

const same = (value) => ({ sent: value, expected: value })
const leaf = (schema, kinds, values): Shape => ({ schema, kinds, samples: values.map(same) })
const mostly = (usual, rare) => fc.oneof({ arbitrary: usual, weight: 6 }, { arbitrary: rare, weight: 1 })
const emptied = (expected) => fc.constantFrom(expected, EXCESS).map((sent) => ({ sent, expected }))

const odd = fc.constantFrom(NaN, Infinity, -Infinity).map((value) => ({ ...same(value), mustFail: true }))
const finite = fc.oneof(fc.integer(), fc.double({ noNaN: true, noDefaultInfinity: true }), fc.constant(-0)).map(same)
const unsendable = fc.constantFrom([NaN], { a: new Map([[1, 2]]) }, [() => {}], { a: 1n })
const nothing = leaf(Schema.Undefined, ["undefined"], fc.constant(undefined))
const nil = leaf(Schema.Null, ["null"], fc.constant(null))

const LEAVES: Array<Shape> = [
  nothing,
  nil,
  leaf(Schema.String, ["string"], fc.string({ unit: "binary" })),
  leaf(Schema.Boolean, ["boolean"], fc.boolean()),
  leaf(Schema.Literal("a", 1), ["string", "number"], fc.constantFrom("a", 1)),
  leaf(Schema.Date, ["string", "object"], fc.date({ noInvalidDate: true })),
  leaf(Schema.BigInt, ["string", "bigint"], fc.bigInt()),
  leaf(Schema.BigIntFromNumber, ["number", "bigint"], fc.bigInt()),
  leaf(Schema.NumberFromString, ["string", "number"], fc.constantFrom(1.5, NaN, Infinity)),
  { schema: Schema.Number, kinds: ["number"], samples: mostly(finite, odd) },
  { schema: Schema.Void, kinds: ["undefined", "object"], samples: emptied(undefined) },
  { schema: Schema.Struct({}), kinds: ["object"], samples: emptied({}) },
  {
    schema: Schema.Unknown,
    kinds: ["undefined", "null", "string", "number", "bigint", "boolean", "list", "object"],
    samples: mostly(
      fc.jsonValue({ maxDepth: 2 }).map((json) => same(structuredClone(json))),
      unsendable.map((value) => ({ ...same(value), mustFail: true }))
    )
  }
]

/** One sample of several, by `build` for both sides. */
const combined = (parts: Array<Sample>, build, buildSent = build): Sample => ({
  sent: buildSent(parts.map(({ sent }) => sent)),
  expected: build(parts.map(({ expected }) => expected)),
  mustFail: parts.some(({ mustFail }) => mustFail),
  mayFail: parts.some(({ mayFail }) => mayFail)
})

/** In a list, and as a whole message, undefined and null have one form. */
const isAmbiguous = ({ kinds }: Shape, { expected }: Sample) =>
  kinds.includes("null") && expected === undefined

const itemsOf = (shape: Shape) =>
  shape.samples.map((sample) => ({ ...sample, mayFail: sample.mayFail || isAmbiguous(shape, sample) }))

const withoutUndefined = (object) =>
  Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined))

const struct = (a: Shape, b: Shape, tag = "Row"): Shape => ({
  schema: Schema.Struct({ _tag: Schema.Literal(tag), a: a.schema, b: Schema.optionalWith(b.schema, { exact: true }) }),
  kinds: ["object"],
  samples: fc.tuple(a.samples, fc.array(b.samples, { maxLength: 1 })).map(([first, rest]) => {
    const build = ([a, ...b]) => ({ _tag: tag, a, ...b.length > 0 && { b: b[0] } })
    return combined([first, ...rest], build, (values) => ({ ...build(values), ...EXCESS }))
  })
})

const classOf = (a: Shape): Shape => {
  class Base extends Schema.Class<Base>("Base")({ a: a.schema }) {}
  class Derived extends Base.extend<Derived>("Derived")({ passwordHash: Schema.String }) {}
  const samples = a.samples.map((sample) =>
    combined([sample], ([a]) => new Base({ a }, true), ([a]) => new Derived({ a, passwordHash: SECRET }, true))
  )
  return { schema: Base, kinds: ["object"], samples }
}

const optionOf = (schema, kinds, { samples }: Shape): Shape => ({
  schema,
  kinds,
  samples: fc.oneof(
    fc.constant(same(Option.none())),
    samples.map((sample) => combined([sample], ([a]) => Option.some(a)))
  )
})

const union = (a: Shape, b: Shape): Shape => ({
  schema: Schema.Union(a.schema, b.schema),
  kinds: [...a.kinds, ...b.kinds],
  samples: fc.oneof(a.samples, b.samples)
})

const unionIfDistinct = (a: Shape, b: Shape) => a.kinds.some((kind) => b.kinds.includes(kind)) ? a : union(a, b)

const { shape } = fc.letrec<{ shape: Shape }>((tie) => {
  const [one, two] = [tie("shape"), fc.tuple(tie("shape"), tie("shape"))]
  const isPresent = ({ kinds }) => !kinds.includes("null") && !kinds.includes("undefined")
  return {
    shape: fc.oneof(
      { maxDepth: 3, depthSize: "large" },
      fc.constantFrom(...LEAVES),
      one.map((item) => ({
        schema: Schema.Array(item.schema),
        kinds: ["list"],
        samples: fc.array(itemsOf(item), { maxLength: 3 }).map((items) => combined(items, (values) => values))
      })),
      two.map(([a, b]) => ({
        schema: Schema.Tuple(a.schema, Schema.optionalElement(b.schema)),
        kinds: ["list"],
        samples: fc.tuple(itemsOf(a), fc.array(itemsOf(b), { maxLength: 1 }))
          .map(([first, rest]) => combined([first, ...rest], (values) => values))
      })),
      one.map((value) => ({
        schema: Schema.Record({ key: Schema.String, value: value.schema }),
        kinds: ["object"],
        samples: fc.tuple(value.samples, value.samples).map((values) =>
          combined(values, ([a, b]) => withoutUndefined({ a, "0 b": b }), ([a, b]) => ({ a, "0 b": b }))
        )
      })),
      two.map(([a, b]) => struct(a, b)),
      two.map(([a, b]) => union(struct(a, b, "Left"), struct(b, a, "Right"))),
      two.map(([a, b]) => unionIfDistinct(a, b)),
      one.map((a) => unionIfDistinct(a, nothing)),
      one.map((a) => unionIfDistinct(a, nil)),
      one.map(classOf),
      one.map((a) => ({ ...a, schema: Schema.suspend(() => a.schema) })),
      one.map((a) => optionOf(Schema.Option(a.schema), ["object"], a)),
      one.map((a) => isPresent(a) ? optionOf(Schema.OptionFromNullOr(a.schema), [...a.kinds, "object", "null"], a) : a)
    )
  }
})

const test = tester({ layer: Bus.layerMemory })

test("whatever is sent arrives equal, with its declared fields only, or fails at its sender", function* () {
  const { messages } = yield* (yield* Bus.Bus).subscribe(["req/#", "priv/#"])
  let wire = ""
  yield* Effect.forkScoped(Stream.runForEach(messages, ({ text }) => Effect.sync(() => wire += text)))
  const shapes = fc.sample(shape, { seed: 11, numRuns: 200 })
  const methods = Object.fromEntries(shapes.flatMap(({ schema }, index) => [
    [`params${index}`, Method.call({ params: schema })],
    [`result${index}`, Method.call({ result: schema })],
    [`item${index}`, Method.stream({ item: schema })],
    [`error${index}`, Method.call({ error: Schema.TaggedStruct("Failed", { value: schema }) })]
  ]))
  let [current, received] = [undefined, undefined]
  const handlers = {
    params: (params) => Effect.sync(() => received = params),
    result: () => Effect.succeed(current),
    item: () => Stream.make(current),
    error: () => Effect.fail({ _tag: "Failed", value: current, ...EXCESS })
  }
  const Any = Service.make("any", methods)
  const handlerOf = (key) => [key, handlers[/\D+/.exec(key)[0]]]
  yield* serve(Worker.layer(Any, Object.fromEntries(Object.keys(methods).map(handlerOf))))
  const client = yield* Client.make(Any)

  const valueOf = ({ value }) => Effect.succeed(value)
  /** Each way to send, with the error of its sender. A worker's refusal of params would show on the wire. */
  const ways = [
    ["InvalidParams", (index) => Effect.map(client[`params${index}`](current), () => received)],
    ["ServerError", (index) => client[`result${index}`]()],
    ["ServerError", (index) => Effect.map(Stream.runCollect(client[`item${index}`]()), Chunk.unsafeHead)],
    ["ServerError", (index) => Effect.catchTag(client[`error${index}`](), "Failed", valueOf)]
  ]
  const verdicts = { arrived: 0, failed: 0 }
  for (const [index, each] of shapes.entries()) {
    for (const [turn, sample] of fc.sample(each.samples, { seed: index, numRuns: 8 }).entries()) {
      const [senderError, send] = ways[turn % ways.length]
      current = sample.sent
      const outcome = yield* Effect.either(send(index))
      const label = `${each.schema} with ${fc.stringify(sample.sent)}, way ${turn % ways.length}`
      verdicts[Either.isRight(outcome) ? "arrived" : "failed"]++
      if (Either.isLeft(outcome)) {
        expect([outcome.left._tag, sample.mustFail || sample.mayFail], label).toEqual([senderError, true])
      } else {
        // A whole `undefined` is read as null where the schema allows that too.
        const isNullInstead = turn % ways.length < 3 && isAmbiguous(each, sample)
        expect(sample.mustFail, label).toBeFalsy()
        if (isNullInstead) expect([null, Option.none()], label).toContainEqual(outcome.right)
        else expect(outcome.right, label).toEqual(sample.expected)
      }
    }
  }
  expect(wire).toContain("any.result199")
  expect(wire).not.toMatch(new RegExp(`${SECRET}|"code":-32602`))
  expect(verdicts.arrived).toBeGreaterThan(1300)
  expect(verdicts.failed).toBeGreaterThan(20)
})

import { describe, expect, it } from "@effect/vitest"
import { Chunk, Effect, Option, Queue, Redacted, Schema, Stream } from "effect"
import { Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { rawCall, serve, take } from "../support/buses.js"
import { range } from "../support/echo.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })

let services = 0

/** A worker with these methods and handlers. For each, its name, its typed call, and a call that shows the wire. */
const servedAll = (pairs) =>
  Effect.gen(function* () {
    const byKey = (side) => Object.fromEntries(pairs.map((pair, index) => [`run${index || ""}`, pair[side]]))
    const service = Service.make(`values${services++}`, byKey(0))
    yield* serve(Worker.layer(service, byKey(1)))
    return Object.entries(yield* Client.make(service)).map(([key, run]) => {
      const name = `${service.name}.${key}`
      const request = (params) => `{"jsonrpc":"2.0","id":1,"method":"${name}"${params ? `,"params":${params}` : ""}}`
      const raw = (params?: string) =>
        Effect.map(rawCall(service.name, request(params)), ({ text }) => JSON.parse(text))
      return { name, raw, run }
    })
  })

const served = (method, handler = Effect.succeed) => Effect.map(servedAll([[method, handler]]), ([only]) => only)

const giving = (schema, value) => [Method.call({ result: schema }), () => Effect.succeed(value)]
const streaming = (schema, value) => [Method.stream({ item: schema }), () => Stream.make(value)]

const echo = (schema) => served(Method.call({ params: schema, result: schema }))

const row = { id: 7, passwordHash: "s3cret" }
const Id = Schema.Struct({ id: Schema.Number })
const Empty = Schema.Struct({})

class User extends Schema.Class<User>("User")({ id: Schema.Number }) {}
class Account extends User.extend<Account>("Account")({ passwordHash: Schema.String }) {}
class Done extends Schema.Class<Done>("Done")({}) {}
class Full extends Done.extend<Full>("Full")({ passwordHash: Schema.String }) {}

const Chain = Schema.Struct({ done: Schema.Void, next: Schema.optional(Schema.suspend(() => Chain)) })

/** The schema, a value with more than it declares, and what may go out. */
const OVERFULL = [
  [Schema.Void, row, null],
  [Schema.Struct({ id: Schema.Number, done: Schema.Void }), { id: 7, done: row }, { id: 7 }],
  [Schema.Array(Schema.Void), [row], [null]],
  [Schema.Tuple(Schema.Number, Schema.Void), [1, row], [1, null]],
  [Schema.NullOr(Schema.Void), row, null],
  [Schema.Union(Schema.Void, Id), row, { id: 7 }],
  [Schema.Option(Schema.Void), Option.some(row), { _tag: "Some" }],
  [Schema.Record({ key: Schema.String, value: Schema.Void }), { a: row }, {}],
  [Schema.ReadonlyMap({ key: Schema.String, value: Empty }), new Map([["a", row]]), [["a", {}]]],
  [Schema.Void.pipe(Schema.filter(() => true)), row, null],
  [Schema.parseJson(Schema.Struct({ done: Schema.Void, empty: Empty })), { done: row, empty: row }, `{"empty":{}}`],
  [Chain, { next: { done: row } }, { next: {} }],
  [Empty, row, {}],
  [Empty, [row], {}],
  [Empty, { toJSON: () => row }, {}],
  [Schema.Union(Empty, Id), row, { id: 7 }],
  [Schema.Struct({ user: Schema.Struct(Id.fields).omit("id") }), { user: row }, { user: {} }],
  [Done, new Full(row), {}],
  [User, new Account(row), { id: 7 }],
  [Id, { ...row, toJSON: () => row }, { id: 7 }],
  [Schema.Array(Id), Object.assign([row], { toJSON: () => row }), [{ id: 7 }]],
  [Id.annotations({ parseOptions: { propertyOrder: "original", errors: "all" } }), row, { id: 7 }]
]

describe("a field that the schema does not declare", () => {
  test("leaves in no result, stream item or declared error", function* () {
    const failing = (a, value) => [
      Method.call({ error: Schema.TaggedStruct("Failed", { a }) }),
      () => Effect.fail({ _tag: "Failed", a: value, ...row })
    ]
    const answers = (how) =>
      servedAll(OVERFULL.map(([schema, value]) => how(schema, value)))
        .pipe(Effect.flatMap(Effect.forEach(({ raw }) => raw())))
    const sent = OVERFULL.map((each) => each[2])
    expect((yield* answers(giving)).map(({ result }) => result)).toEqual(sent)
    expect((yield* answers(streaming)).map(({ result }) => result)).toEqual(sent.map((item) => [item]))
    expect((yield* answers(failing)).map(({ error }) => error.data))
      .toEqual(sent.map((a) => ({ _tag: "Failed", a: a ?? undefined })))
  })

  test("leaves in no params and no notification", function* () {
    const { messages } = yield* (yield* Bus.Bus).subscribe(["req/#", "msg/backend/plain/#"])
    for (const [params, value, sent] of OVERFULL) {
      const client = yield* Client.make(
        Service.make("plain", { run: Method.call({ params }), note: Method.notification({ params }) })
      )
      yield* Effect.zipRight(client.run.fire(value), client.note(value))
      expect((yield* take(messages, 2)).map(({ text }) => JSON.parse(text).params)).toEqual([sent, sent])
    }
  })

  test("is dropped by the receiver too", function* () {
    const { name } = yield* echo(Schema.Unknown)
    for (const [result, expected] of [[Schema.Void, undefined], [Empty, {}]]) {
      const service = Service.make(name.split(".")[0], { run: Method.call({ params: Schema.Unknown, result }) })
      expect(yield* (yield* Client.make(service)).run(row)).toStrictEqual(expected)
    }
  })

  test("crosses where the schema says any value, or asks to preserve it", function* () {
    const preserve = { parseOptions: { onExcessProperty: "preserve" } }
    const Open = Schema.Record({ key: Schema.String, value: Schema.Unknown })
    const preserving = [Id, Empty].map((struct) => struct.annotations(preserve))
    for (const schema of [Schema.Unknown, Schema.Any, Schema.Object, Open, ...preserving]) {
      expect(yield* (yield* echo(schema)).run(row)).toEqual(row)
    }
    expect(yield* (yield* echo(Schema.Struct({ row: Id }).annotations(preserve))).run({ row })).toEqual({ row })
  })

  test("is one that the first fitting member of a union lacks", function* () {
    expect(yield* (yield* echo(Schema.Union(Id, Schema.Struct(Account.fields)))).run(row)).toEqual({ id: 7 })
  })

  test("cannot set a record's prototype", function* () {
    const { raw } = yield* echo(Schema.Record({ key: Schema.String, value: Schema.Unknown }))
    expect((yield* raw(`{"__proto__":{"admin":true}}`)).error)
      .toMatchObject({ code: -32602, data: [{ path: ["__proto__"] }] })
  })

  test("is no reason for Void to take a value from the member of a union that declares it", function* () {
    const { run } = yield* echo(Schema.Union(Schema.Struct({ a: Schema.Void }), Schema.Struct({ a: Schema.String })))
    expect([yield* run({ a: "text" }), yield* run({ a: undefined })]).toStrictEqual([{ a: "text" }, { a: undefined }])
  })
})

const cyclic = { name: "loop", self: {} }
cyclic.self = cyclic

const Numbers = Schema.Record({ key: Schema.String, value: Schema.Number })
const Defaulted = Schema.optionalWith(Schema.Number, { nullable: true, default: () => 5 })

/** The schema, a value that fits it and JSON cannot hold, and its path. */
const UNSENDABLE = [
  [Schema.NullOr(Schema.Number), Infinity, []],
  [Schema.Struct({ a: Schema.Array(Schema.Number) }), { a: [1, NaN] }, ["a", 1]],
  [Schema.Array(Schema.NullOr(Schema.Number)), [...range(100), -Infinity], [100]],
  [Schema.Struct({ n: Defaulted }), { n: Infinity }, ["n"]],
  [Schema.OptionFromNullOr(Schema.Number), Option.some(NaN), []],
  [Schema.NullOr(Schema.Positive), Infinity, []],
  [Numbers, { a: NaN }, ["a"]],
  [Numbers, JSON.parse(`{"__proto__":1}`), ["__proto__"]],
  [Schema.Array(Schema.NullishOr(Schema.Number)), [null, undefined], [1]],
  ...[NaN, 1n, () => {}, Symbol("s"), new Map([[1, 2]]), new Set([1]), new Uint8Array(1), /a/, new Date(NaN)]
    .map((value) => [Schema.Unknown, { list: [{ value }] }, ["list", 0, "value"]]),
  [Schema.Unknown, [new Error("e")], [0]],
  [Schema.Any, { a: { toJSON: () => NaN } }, ["a"]],
  [Schema.Unknown, cyclic, ["self"]]
]

describe("a value that JSON cannot hold", () => {
  test("fails as params at the client, with its path", function* () {
    const calls = yield* servedAll(UNSENDABLE.map(([params]) => [Method.call({ params }), () => Effect.void]))
    for (const [index, [schema, value, path]] of UNSENDABLE.entries()) {
      const { run } = calls[index]
      for (const send of [run, run.fire]) {
        expect(yield* Effect.flip(send(value)), `${schema}`).toMatchObject({ _tag: "InvalidParams", data: [{ path }] })
      }
    }
  })

  test("fails as a result or an item at the worker, which logs its path", function* (logs) {
    const calls = yield* servedAll(UNSENDABLE.map(([schema, value]) => giving(schema, value)))
    const streams = yield* servedAll(UNSENDABLE.map(([schema, value]) => streaming(schema, value)))
    for (const [index, [schema, , path]] of UNSENDABLE.entries()) {
      for (const attempt of [calls[index].run(), Stream.runCollect(streams[index].run())]) {
        expect((yield* Effect.flip(attempt))._tag, `${schema}`).toBe("ServerError")
        expect(logs.pop()).toContain(`does not fit its schema: ${path.join(".")}`)
      }
    }
  })

  test("fails in an error's data, where an Error may stand as a cause", function* (logs) {
    class Failed extends Schema.TaggedError<Failed>()("Failed", { cause: Schema.Unknown }) {}
    const errors = [
      new Failed({ cause: [NaN] }),
      new RpcError.ApplicationError({ code: 7, message: "no", data: { cause: [NaN] } }),
      new Failed({ cause: Object.assign(new Error("no"), { code: "EIO", retry: () => {}, response: new Response() }) })
    ]
    const { run } = yield* served(Method.call({ params: Schema.Int, error: Failed }), (at) => Effect.fail(errors[at]))
    expect(yield* Effect.forEach([0, 1, 2], (at) => Effect.flip(run(at))))
      .toMatchObject([{ _tag: "ServerError" }, { _tag: "ServerError" }, { _tag: "Failed", cause: { code: "EIO" } }])
    expect(logs).toEqual(Array(2).fill(expect.stringContaining("cause.0: JSON cannot hold NaN")))
  })

  test("fails where it is nested too deeply, or without end under a recursive schema", function* () {
    const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth))
    const { run } = yield* echo(Schema.Unknown)
    expect(yield* run(nested(511))).toEqual(nested(511))
    expect((yield* Effect.flip(run(nested(512)))).message).toMatch(/^Invalid params.*deeper than 512/)
    const Loop = Schema.Struct({ self: Schema.suspend(() => Loop) })
    expect((yield* Effect.flip((yield* echo(Loop)).run(cyclic)))._tag).toBe("InvalidParams")
    // The parser stops at the first member. The search for lost undefined items follows the second.
    const List = Schema.Struct({ self: Schema.suspend(() => List), list: Schema.optional(Schema.Array(Schema.Void)) })
    const either = yield* echo(Schema.Union(Schema.Struct({ self: Schema.Object }), List))
    expect((yield* Effect.flip(either.run(cyclic))).message).toMatch(/^Invalid params.*or is nested so deeply/)
  })

  test("is not one with a toJSON, an instance with fields, or undefined, under a schema of any value", function* () {
    const [user, key] = [new User({ id: 1 }), Redacted.make("k")]
    const value = { when: new Date(0), user, key, no: undefined, list: [undefined] }
    expect(yield* (yield* echo(Schema.Unknown)).run(value))
      .toStrictEqual({ when: "1970-01-01T00:00:00.000Z", user: { id: 1 }, key: "<redacted>", list: [null] })
  })
})

test("undefined in a list, and negative zero, arrive as they left", function* () {
  const Maybe = Schema.UndefinedOr(Schema.Number)
  const Tagged = Schema.Union(
    Schema.TaggedStruct("Nulls", { list: Schema.Array(Schema.NullOr(Schema.Number)) }),
    Schema.TaggedStruct("Holes", { list: Schema.Array(Maybe) })
  )
  for (const [schema, value] of [
    [Schema.Array(Maybe), [1, undefined]],
    [Schema.Tuple([Schema.Undefined], Schema.Null, Maybe), [undefined, null, null, undefined]],
    [Schema.Struct({ list: Schema.Array(Schema.OptionFromUndefinedOr(Schema.Date)) }), { list: [Option.none()] }],
    [Schema.Array(Schema.OptionFromNullishOr(Schema.Number, undefined)), [Option.none(), Option.some(1)]],
    [Schema.ReadonlyMap({ key: Schema.String, value: Maybe }), new Map([["a", undefined]])],
    [Schema.Array(Tagged), [{ _tag: "Nulls", list: [null] }, { _tag: "Holes", list: [undefined] }]],
    [Schema.Struct({ zero: Schema.Number, any: Schema.Unknown }), { zero: -0, any: [-0] }]
  ]) {
    expect(yield* (yield* echo(schema)).run(value), `${schema}`).toStrictEqual(value)
  }
  const { run } = yield* served(Method.stream({ item: Maybe }), () => Stream.make(1, undefined))
  expect(Chunk.toArray(yield* Stream.runCollect(run()))).toStrictEqual([1, undefined])
  // As a whole, and where the schema also allows null, it is null.
  expect(yield* (yield* echo(Schema.NullishOr(Schema.Number))).run(undefined)).toBe(null)
})

test("a bigint is not taken for an object by another member of its union", function* () {
  const Range = Schema.Struct({ above: Schema.optional(Schema.BigIntFromNumber) })
  const values = [5n, 2n ** 64n, { above: 5n }]
  const { run } = yield* echo(Schema.Array(Schema.Union(Range, Schema.BigIntFromNumber)))
  expect(yield* run(values)).toStrictEqual(values)
  expect((yield* (yield* echo(Schema.Union(Numbers, Schema.BigInt))).raw("5")).result).toBe("5")
})

test("a generic recursive schema is built only a little further than its values go", function* () {
  let built = 0
  const Tree = (item) => {
    if (++built > 5_000) throw new Error("Too many levels were built")
    const branch = () => Schema.NullOr(Schema.suspend(() => Tree(item)))
    return Schema.Struct({ item, left: branch(), right: branch() })
  }
  const tree = (depth, item) => depth === 0 ? null : { item, left: tree(depth - 1, item), right: tree(depth - 1, item) }
  const { run } = yield* echo(Tree(Schema.Number))
  expect(yield* run(tree(5, 1))).toStrictEqual(tree(5, 1))
  expect(built).toBeLessThan(5_000)
  expect(yield* (yield* echo(Tree(Empty))).run(tree(3, row))).toStrictEqual(tree(3, {}))
})

describe("params", () => {
  test("may be absent, null, [] or {} wherever the schema takes none", function* () {
    class Query extends Schema.Class<Query>("Query")({ page: Schema.optionalWith(Schema.Int, { default: () => 1 }) }) {}
    for (const [params, received] of [
      [Schema.Struct({ page: Schema.optional(Schema.Int) }), "{}"],
      [Query, `{"page":1}`],
      [Empty, "{}"],
      [Numbers, "{}"],
      [Schema.Tuple(Schema.optionalElement(Schema.Int)), "[]"],
      [Schema.NullOr(Id), "null"],
      [Schema.UndefinedOr(Schema.String), "undefined"],
      [Schema.Void, "undefined"]
    ]) {
      const show = (value) => Effect.succeed(`${JSON.stringify(value)}`)
      const { raw } = yield* served(Method.call({ params, result: Schema.String }), show)
      for (const none of [undefined, "null", "[]", "{}"]) expect((yield* raw(none)).result, `${params}`).toBe(received)
    }
    expect((yield* (yield* echo(Id)).raw()).error.code).toBe(-32602)
  })

  test("of a notification may be absent too", function* () {
    const Events = Service.make("events", { reset: Method.notification({ params: Schema.partial(Id) }) })
    const handled = yield* Queue.unbounded()
    yield* serve(Worker.layer(Events, { reset: (params) => Queue.offer(handled, params) }))
    const heard = yield* (yield* Client.make(Events)).reset.listen
    yield* Client.notify("events.reset")
    yield* Client.notify("events.reset", { id: 1 })
    expect([yield* Queue.take(handled), ...yield* take(heard, 1)]).toEqual([{}, {}])
  })

  test("that are bad are listed field by field, up to 20, by the worker and by the client", function* () {
    const Form = Schema.Struct({
      name: Schema.NonEmptyString.annotations({ message: () => "Give a name" }),
      age: Schema.optional(Schema.Number),
      owner: Schema.NullOr(User),
      list: Schema.Array(Schema.Number)
    })
    const { name, run } = yield* echo(Form)
    for (const send of [run, (params) => Client.call(name, params)]) {
      const dataOf = (params) => Effect.map(Effect.flip(send(params)), ({ data }) => data)
      expect(yield* dataOf({ name: "", age: "old", owner: {} })).toEqual([
        { path: ["name"], message: "Give a name" },
        { path: ["age"], message: `Expected number or undefined, actual "old"` },
        { path: ["owner", "id"], message: "is missing" },
        { path: ["list"], message: "is missing" }
      ])
      // The search ends within the list, and what follows it is not reported as missing.
      const long = yield* dataOf({ list: Array(200_000).fill("x"), name: "Ann", owner: null })
      expect(long.map(({ path }) => path)).toEqual(range(20).map((index) => ["list", index]))
    }
  })

  test("are searched for more bad fields within a bound, under a recursive union too", function* () {
    let visits = 0
    const next = Schema.suspend(() => Node).pipe(Schema.NullOr)
    const counted = Schema.Unknown.pipe(Schema.filter(() => ++visits > 0))
    const Node = Schema.Union(...["a", "b"].map((key) => Schema.Struct({ [key]: Schema.Int, counted, next })))
    const chain = range(200).reduce((next) => ({ a: 1, next }), { a: "bad", next: null })
    const { data } = yield* Effect.flip(Client.call((yield* echo(Node)).name, chain))
    expect(data[0].path).toEqual([...Array(200).fill("next"), "a"])
    expect(visits).toBeLessThan(50_000)
  })
})

test("a value that fails its schema is logged with path and expectation, and never itself", function* (logs) {
  const Secret = Schema.Struct({
    pin: Schema.Int,
    count: Schema.NumberFromString,
    code: Schema.String.pipe(Schema.filter((code) => `${code} is taken`, { description: "a free code" })),
    user: Schema.NullOr(Id)
  })
  class Failed extends Schema.TaggedError<Failed>()("Failed", Secret.fields) {}
  const bad = { pin: "s3cret", count: "s3cret", code: "s3cret", user: { id: "s3cret" } }
  const call = yield* served(...giving(Secret, bad))
  const stream = yield* served(...streaming(Secret, bad))
  const error = new Failed(bad, { disableValidation: true })
  const failing = yield* served(Method.call({ error: Failed }), () => Effect.fail(error))
  const taking = yield* echo(Secret)
  const source = yield* served(Method.call({ result: Schema.Unknown }), () => Effect.succeed(bad))
  const strict = yield* Client.make(Service.make(source.name.split(".")[0], { run: Method.call({ result: Secret }) }))
  const Events = Service.make("events", { sent: Method.notification({ params: Secret }) })
  yield* Effect.forkScoped(Stream.runDrain(yield* (yield* Client.make(Events)).sent.listen))
  yield* Client.notify("events.sent", bad)

  for (const attempt of [call.run(), Stream.runCollect(stream.run()), failing.run(), Client.call(taking.name, bad)]) {
    yield* Effect.flip(attempt)
  }
  yield* Effect.flip((yield* served(Method.call(), () => Effect.orDie(strict.run()))).run())
  expect(logs).toHaveLength(6)
  for (const entry of logs) {
    expect(entry)
      .toMatch(/pin: Expected number; count: Expected .*; code: Expected a free code; user\.id: Expected number/)
    expect(entry).not.toContain("s3cret")
  }

  const Login = Schema.Struct({ pin: Schema.Int, count: Schema.NumberFromString })
  const { name, run } = yield* echo(Login)
  for (const attempt of [run(bad), Client.call(name, bad)]) {
    expect((yield* Effect.flip(attempt)).message).toMatch(/^(?!.*s3cret).*pin: Expected number; count: /)
  }
})

describe("a contract", () => {
  const make = (params) => () => Service.make("files", { put: Method.call({ params }) })
  const { Number: N } = Schema

  it("refuses a schema that does not encode to JSON, and names the one to use", () => {
    expect(make(Schema.Struct({ parts: Schema.Array(Schema.NullOr(Schema.Uint8ArrayFromSelf)) }))).toThrow(
      "In the method files.put, params.parts[] is Uint8ArrayFromSelf, which JSON cannot hold: "
      + "use Schema.Uint8ArrayFromBase64"
    )
    const plain = "Date URL Duration BigInt BigDecimal Symbol DateTimeUtc DateTimeZoned FiberId".split(" ")
    const wrappers = "Option Redacted Chunk NonEmptyChunk Set ReadonlySet HashSet List Data".split(" ")
    for (const [name, schema] of [
      ...plain.map((name) => [name, Schema[`${name}FromSelf`]]),
      ...wrappers.map((name) => [name, Schema[`${name}FromSelf`](Id)]),
      ...["Map", "ReadonlyMap", "HashMap"].map((name) => [name, Schema[`${name}FromSelf`]({ key: N, value: N })]),
      ["Either", Schema.EitherFromSelf({ left: N, right: N })],
      ["Date", Schema.suspend(() => Schema.ValidDateFromSelf)],
      ["Date", Schema.DateTimeUtcFromDate],
      ["Date", Schema.Option(Schema.instanceOf(Date))]
    ]) {
      expect(Schema[name]).toBeDefined()
      expect(make(schema)).toThrow(new RegExp(`use Schema\\.${name}$`))
    }
    expect(make(Schema.typeSchema(User))).toThrow("use the class itself")
    expect(make(Schema.Struct({ [Symbol.for("key")]: N }))).toThrow("has a symbol as a key")
    const error = Schema.TaggedStruct("Late", { at: Schema.DateFromSelf })
    expect(() => Service.make("a", { b: Method.call({ error }) })).toThrow("a.b, error.at is DateFromSelf")
    expect(() => Service.make("a", { b: Method.stream({ item: error }) })).toThrow("a.b, item.at is DateFromSelf")
  })

  test("takes the ones that work", function* () {
    const Pair = Schema.declare((value) => Array.isArray(value) && value.length === 2, { identifier: "PairFromSelf" })
    const Levels = (depth) =>
      Schema.Struct({ depth: Schema.Literal(depth), next: Schema.optional(Schema.suspend(() => Levels(depth + 1))) })
    const Early = Service.make("early", { run: Method.call({ params: Schema.suspend(() => Late) }) })
    const Late = Schema.Array(Schema.UndefinedOr(N))
    for (const [schema, value] of [
      [Pair, [1, 2]],
      [Schema.Union(Schema.DateFromSelf, Schema.Date), new Date(5)],
      [Schema.Union(Schema.Uint8ArrayFromHex, Schema.Uint8ArrayFromSelf), Uint8Array.of(1)],
      [Schema.compose(Schema.Date, Schema.ValidDateFromSelf), new Date(5)],
      [Levels(0), { depth: 0, next: { depth: 1 } }],
      [Schema.make(Early.methods.run.params), [undefined]]
    ]) {
      expect(yield* (yield* echo(schema)).run(value)).toEqual(value)
    }
  })
})

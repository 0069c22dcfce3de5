import { beforeAll, describe, expect, it } from "@effect/vitest"
import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
import { compile, root } from "./support/compile.js"

const PRELUDE = `
import { Context, Data, Effect, Layer, Schema, Stream } from "effect"
import { Authorization, Bus, Client, JsonRpc, Method, RpcError, Service, Worker } from "effect-beekeeper"
import { Gateway } from "effect-beekeeper/gateway"
class DivisionByZero extends Schema.TaggedError<DivisionByZero>()("DivisionByZero", { dividend: Schema.Number }) {}
class Other extends Data.TaggedError("Other") {}
class Database extends Context.Tag("Database")<Database, number>() {}
class User extends Authorization.Identity("User")<User, number>() {}
const Calculator = Service.make("myapp.calculator", {
  divide: Method.call({ params: Schema.Struct({ a: Schema.Number, b: Schema.Number }), result: Schema.Number, error: DivisionByZero }),
  cleared: Method.notification({ params: Schema.Struct({ by: Schema.String }) })
})
const Clock = Service.make("clock", { reset: Method.call(), ticks: Method.stream({ item: Schema.Date, error: DivisionByZero }) })
const run = <E>(layer: Layer.Layer<never, E, Bus.Bus>) => Effect.runFork(Layer.launch(Layer.provide(layer, Bus.layerMemory)))
const allowAll = Layer.provide(Authorization.allowAll)
declare const calculator: Client.Client<typeof Calculator>
declare const clock: Client.Client<typeof Clock>
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends (<T>() => T extends B ? 1 : 2) ? true : false
const is = <Expected>() => <Actual>(_actual: Actual, ..._proof: Same<Actual, Expected> extends true ? [] : [never]) => {}
`

const right = {
  "plain handlers": `run(allowAll(Worker.layer(Calculator, {
    divide: ({ a, b }) => b === 0 ? new DivisionByZero({ dividend: a }) : Effect.succeed(a / b),
    cleared: ({ by }, request) => Effect.log(by.length, request.method)
  })))`,
  "what handlers and start-up require and fail with, in the layer's type": `
    is<Layer.Layer<never, Other | Bus.BusError, Bus.Bus | Authorization.Authorization | Database>>()(
      Worker.layer(Calculator, Effect.gen(function* () {
        yield* Effect.acquireRelease(Math.random() > 1 ? new Other() : Effect.void, () => Effect.void)
        return { divide: ({ a }) => Effect.map(Database, (n) => n * a) }
      })))`,
  "a client's results and errors": `
    is<Effect.Effect<number, DivisionByZero | RpcError.CallError>>()(calculator.divide({ a: 1, b: 2 }))
    is<Effect.Effect<void, RpcError.CallError>>()(calculator.divide.fire({ a: 1, b: 2 }))
    is<Effect.Effect<void, RpcError.CallError>>()(clock.reset())
    is<Stream.Stream<Date, DivisionByZero | RpcError.CallError>>()(clock.ticks())
    const declaredOnly = calculator.divide({ a: 1, b: 2 }).pipe(Effect.catchIf(RpcError.isCallError, Effect.die))
    is<Effect.Effect<number, DivisionByZero>>()(declaredOnly)
    calculator.divide({ a: 1, b: 0 }).pipe(Effect.catchTags({ DivisionByZero: (e) => Effect.succeed(e.dividend), RequestTimeout: (e) => Effect.succeed(e.code) }))
    Effect.map(calculator.cleared.listen, Stream.map(({ by }) => by.length))`,
  "a refusal from any handler, and a stream's requirements": `
    is<Layer.Layer<never, Bus.BusError, Bus.Bus | Authorization.Authorization | Database>>()(Worker.layer(Clock, {
      reset: () => new RpcError.NotAuthorized(),
      ticks: () => Stream.map(Stream.fromEffect(Database), (n) => new Date(n))
    }))`,
  "the request's scope in a handler, in middleware and in a check": `run(Worker.layer(Calculator, {
    divide: () => Effect.as(Effect.scope, 1)
  }, { middleware: (next) => Effect.zipRight(Effect.scope, next) }).pipe(Layer.provide(Authorization.layer(() => Effect.scope))))`,
  "an identity from its authorization": `run(Worker.layer(Calculator, { divide: () => User }, {
    middleware: (next) => Effect.zipRight(User, next)
  }).pipe(Layer.provide(Authorization.layerIdentity(User, () => Effect.succeed(1)))))`,
  "a client over a bus, HTTP or a socket": `
    const program = Effect.zipRight(Client.make(Calculator), Client.call("a.b"))
    const annotated: Effect.Effect<unknown, RpcError.CallError, Bus.Bus> = program
    Effect.runFork(Effect.provide(annotated, Bus.layerMemory))
    Effect.runFork(Effect.provide(program, Bus.layerMemory))
    Effect.runFork(Effect.provide(program, JsonRpc.layerHttp("http://localhost")))
    Effect.runFork(Effect.provide(program, JsonRpc.layerSocket("tcp://localhost:1")))
    run(allowAll(Worker.layer(Clock, Effect.as(program, { reset: () => Effect.void, ticks: () => Stream.empty }))))`,
  "a gateway of local services with no bus": `
    Effect.runFork(Effect.flatMap(Gateway.local(Calculator, { divide: () => Effect.succeed(1) }), (local) => Gateway.httpApp({ expose: [local] }))
      .pipe(Effect.scoped, Effect.provide(Authorization.allowAll)))`,
  "what a client's middleware adds": `
    const made = Client.make(Calculator, { middleware: (next) => Effect.flatMap(Database, (n) => Effect.zipRight(n ? new Other() : Effect.void, next)) })
    is<Effect.Effect<Client.Client<typeof Calculator, Other>, Bus.BusError, Client.Transport | Database>>()(made)
    is<Effect.Effect<Client.Client<typeof Calculator>, Bus.BusError, Client.Transport>>()(Client.make(Calculator, { middleware: (next) => Effect.retry(next, { times: 1 }) }))`
}

/** Each mistake, and what the compiler has to mention. */
const wrong = {
  "a missing handler": [`Worker.layer(Clock, { reset: () => Effect.void })`, "'ticks' is missing"],
  "a missing handler from start-up": [`Worker.layer(Calculator, Effect.succeed({}))`, "'divide' is missing"],
  "a wrong result": [
    `Worker.layer(Calculator, { divide: () => Effect.succeed("one") })`,
    "'string' is not assignable to type 'number'"
  ],
  "an undeclared error": [`Worker.layer(Calculator, { divide: () => Effect.fail(new Other()) })`, "Other"],
  "a nested call's errors left unhandled": [
    `Worker.layer(Calculator, { divide: (params) => calculator.divide(params) })`,
    "CallError"
  ],
  "a missing Authorization": [`run(Worker.layer(Calculator, { divide: () => Effect.succeed(1) }))`, "Authorization"],
  "a handler's missing service": [`run(allowAll(Worker.layer(Calculator, { divide: () => Database })))`, "Database"],
  "stopping a method that the contract does not have": [`Worker.stopAccepting(Calculator, ["devide"])`, "devide"],
  "an identity that no authorization gives": [
    `run(allowAll(Worker.layer(Calculator, { divide: () => User })))`,
    "Identifies<User>"
  ],
  "a misspelt notification handler": [
    `Worker.layer(Calculator, { divide: () => Effect.succeed(1), claered: () => Effect.void })`,
    "claered"
  ],
  "a handler that is async": [`Worker.layer(Calculator, { divide: async () => 1 })`, "Promise<number>"],
  "a wrong item in a stream": [
    `Worker.layer(Clock, { reset: () => Effect.void, ticks: () => Stream.make(1) })`,
    "Date"
  ],
  "middleware that makes up a result": [`Client.make(Calculator, { middleware: () => Effect.succeed(1) })`, "Result"],
  "middleware that fails with an undeclared error": [
    `Worker.layer(Calculator, { divide: () => Effect.succeed(1) }, { middleware: () => Effect.fail(new Other()) })`,
    "Other"
  ],
  "a client with no transport": [`Effect.runFork(Client.make(Calculator))`, "Transport"],
  "a worker over HTTP": [
    `Effect.runFork(Layer.launch(allowAll(Worker.layer(Calculator, { divide: () => Effect.succeed(1) })).pipe(Layer.provide(JsonRpc.layerHttp("")))))`,
    "Bus"
  ],
  "a gateway to a bus that is not there": [
    `Effect.runFork(Layer.launch(Gateway.layer({ expose: [Calculator] })))`,
    "Bus"
  ],
  "wrong params": [`calculator.divide({ a: 1, b: "2" })`, "'string' is not assignable to type 'number'"],
  "an unknown method": [`calculator.multiply({ a: 1, b: 2 })`, "'multiply' does not exist"],
  "catching an error that cannot happen": [
    `Effect.catchTag(clock.reset(), "DivisionByZero", () => Effect.void)`,
    "DivisionByZero"
  ],
  "an error with no tag": [`Method.call({ error: Schema.String })`, "Tagged"]
}

describe("the public types", () => {
  const cases = [...Object.entries(right), ...Object.entries(wrong).map(([name, [code]]) => [name, code])]
  const pathOf = (name) => `test/virtual/${name.replace(/\W+/g, "-")}.ts`
  let errors
  beforeAll(
    () => void (errors = compile([], Object.fromEntries(cases.map(([name, code]) => [pathOf(name), PRELUDE + code]))))
  )
  const errorsOf = (name) =>
    errors.filter(({ file }) => file === pathOf(name)).map(({ line, message }) => `${line}: ${message}`)

  it.for(Object.keys(right))("accept %s", (name) => expect(errorsOf(name)).toEqual([]))

  it.for(Object.keys(wrong))(
    "reject %s",
    (name) => expect(errorsOf(name)).toEqual([expect.stringContaining(wrong[name][1])])
  )

  it("have no any", () => {
    const declarations = readdirSync(join(root, "dist"), { recursive: true }).filter((path) => path.endsWith(".d.ts"))
    // The base of an error class is Effect's own type, spelt out by the compiler.
    const isEffects = (node) => ts.isVariableDeclaration(node) && node.name.text.endsWith("_base")
    const hasAny = (node) =>
      node.kind === ts.SyntaxKind.AnyKeyword || (!isEffects(node) && ts.forEachChild(node, hasAny))
    const parse = (path) =>
      ts.createSourceFile(path, readFileSync(join(root, "dist", path), "utf8"), ts.ScriptTarget.Latest)
    expect(declarations.length).toBeGreaterThan(50)
    expect(declarations.filter((path) => hasAny(parse(path)))).toEqual([])
  })
})

import { describe, expect, it } from "@effect/vitest"
import { Context, Data, Effect, Fiber, Layer, Option, Redacted, Schema, Stream } from "effect"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { everyDriver, on, serve, start, take } from "../support/buses.js"
import { anything, Echo, range } from "../support/echo.js"
import { tester } from "../support/test.js"

const Kinds = Service.make("kinds", {
  go: Method.call(anything),
  items: Method.stream({ item: Schema.Unknown }),
  news: Method.notification()
})

class Prefix extends Context.Tag("Prefix")<Prefix, string>() {}
class User extends Authorization.Identity("User")<User, string>() {}

const test = tester({ layer: Bus.layerMemory })

const identity = Authorization.layerIdentity(
  User,
  ({ auth }) =>
    Option.isNone(auth)
      ? new RpcError.NotLoggedIn()
      : Effect.map(Prefix, (prefix) => prefix + Redacted.value(auth.value))
)
  .pipe(Layer.provide(Layer.succeed(Prefix, "user:")))

describe("middleware and identity", () => {
  test("each of many concurrent handlers gets its own caller's identity", function* () {
    let arrivals = 0
    const handlers = { go: () => Effect.delay(User, arrivals++ * 2 % 3), items: () => Stream.fromEffect(User) }
    yield* start(Layer.provide(Worker.layer(Kinds, handlers), identity))
    const client = yield* Client.make(Kinds)
    const as = (name) => Client.withAuth(Redacted.make(`${name}`))
    expect(yield* Effect.forEach(range(50), (name) => as(name)(client.go(null)), { concurrency: "unbounded" }))
      .toEqual(range(50).map((name) => `user:${name}`))
    expect(yield* as("ann")(take(client.items(), 1))).toEqual(["user:ann"])
    expect((yield* Effect.flip(client.go(null))).code).toBe(-401)
  })

  test("a worker's middleware wraps every kind of request, sees the identity, and can refuse", function* () {
    const seen = []
    const middleware = (next, { kind, method, params }) =>
      Effect.flatMap(
        User,
        (user) =>
          params === "refuse"
            ? new RpcError.NotAuthorized({ data: "not today" })
            : Effect.tap(next, () => seen.push(`${user} ${kind} ${method}`))
      )
    const handlers = { go: Effect.succeed, items: () => Stream.make(1), news: () => Effect.void }
    yield* start(Layer.provide(Worker.layer(Kinds, handlers, { middleware, concurrency: 1 }), identity))
    const client = yield* Client.make(Kinds)
    yield* Client.withAuth(
      Effect.gen(function* () {
        yield* Effect.all([client.news(), client.go.fire(1), Stream.runDrain(client.items())])
        expect(yield* client.go(2)).toBe(2)
        expect(yield* Effect.flip(client.go("refuse"))).toMatchObject({ code: -403, data: "not today" })
      }),
      Redacted.make("ann")
    )
    expect(seen).toEqual(
      ["notification kinds.news", "fire kinds.go", "stream kinds.items", "call kinds.go"].map((text) =>
        `user:ann ${text}`
      )
    )
  })

  test("a client's middleware can log in and try again, or fail with an error of its own", function* () {
    class Blocked extends Data.TaggedError("Blocked") {}
    yield* start(
      Layer.provide(Worker.layer(Kinds, { go: () => User, items: () => Stream.fromEffect(User) }), identity)
    )
    const middleware = (next, { kind }) =>
      kind === "notification"
        ? new Blocked()
        : Effect.catchIf(
          next,
          (error) => error instanceof RpcError.NotLoggedIn,
          () => Effect.flatMap(Prefix, (name) => Client.withAuth(next, Redacted.make(name)))
        )
    const client = yield* Effect.provideService(Client.make(Kinds, { middleware }), Prefix, "bob")
    expect([yield* client.go(null), ...yield* take(client.items(), 1)]).toEqual(["user:bob", "user:bob"])
    expect(yield* Effect.flip(client.news())).toBeInstanceOf(Blocked)
  })
})

describe.for(everyDriver)("overload on $name", ({ layer, skip }) => {
  it.live.skipIf(skip)(
    "past the bound on waiting calls, callers hear so at once and the rest are served",
    () =>
      on(layer, function* () {
        const release = yield* Effect.makeLatch()
        const handler = (index) => Effect.as(release.await, index)
        yield* serve(Worker.layer(Echo, { echo: handler, again: handler }, { concurrency: 2, maxWaiting: 3 }))
        const client = yield* Client.make(Echo)
        const calls = yield* Effect.forEach(range(200), (index) => Effect.fork(client.echo(index)))
        for (const call of calls.slice(5)) {
          expect(yield* Effect.flip(Fiber.join(call))).toMatchObject({ _tag: "Overloaded", code: -31603 })
        }
        yield* release.open
        expect(yield* Fiber.joinAll(calls.slice(0, 5))).toEqual(range(5))
        expect(yield* client.echo("after")).toBe("after")
      })
  )
})

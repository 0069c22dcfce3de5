import { describe, expect } from "@effect/vitest"
import { ConfigProvider, Effect, Fiber, Layer, Option, Queue, Redacted, Schema } from "effect"
import { inflateSync } from "node:zlib"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, rawCall, serve, start, take } from "../support/buses.js"
import { anything, range } from "../support/echo.js"
import { tester } from "../support/test.js"

class OutOfStock extends Schema.TaggedError<OutOfStock>()("OutOfStock", { sku: Schema.String, until: Schema.Date }) {}
class Closed extends Schema.TaggedError<Closed>()("Closed", { code: Schema.Number, message: Schema.String }) {}
class Order extends Schema.Class<Order>("Order")({ placed: Schema.Date, cents: Schema.BigInt }) {}

const Shop = Service.make("shop.cart", {
  echo: Method.call(anything),
  order: Method.call({ params: Order, result: Order }),
  add: Method.call({
    params: Schema.Struct({ items: Schema.Array(Schema.Struct({ sku: Schema.NonEmptyString })) }),
    error: Schema.Union(OutOfStock, Closed)
  }),
  maybe: Method.call({ params: Schema.UndefinedOr(Schema.Number), result: Schema.UndefinedOr(Schema.Number) }),
  big: Method.call({ params: Schema.Number, result: Schema.String, deflate: true }),
  misbehave: Method.call({ params: Schema.String, result: Schema.Union(Schema.Int, Schema.Array(Schema.Unknown)) }),
  emptied: Method.notification({ params: Schema.Struct({ id: Schema.Number }) })
})

const misbehaviours = {
  die: () => Effect.die(new Error("boom")),
  throw: () => {
    throw new Error("thrown")
  },
  undeclared: () => Effect.fail(new Error("undeclared")),
  unfit: () => Effect.succeed(0.5),
  bigint: () => Effect.succeed([1n]),
  errorData: () => Effect.fail(new RpcError.ApplicationError({ code: 7, message: "no", data: 1n })),
  interrupt: () => Effect.interrupt,
  plain: () => 1
}

const handlers = {
  echo: (params) => Effect.succeed(params),
  order: (order) => Effect.succeed(new Order({ placed: new Date(+order.placed + 1), cents: order.cents * 2n })),
  add: ({ items }) =>
    items.length === 0
      ? new Closed({ code: 42, message: "Closed today" })
      : items[0].sku === "ok"
      ? Effect.void
      : new OutOfStock({ sku: items[0].sku, until: new Date(0) }),
  maybe: (params) => Effect.succeed(params),
  big: (size) => Effect.succeed("z".repeat(size)),
  misbehave: (how) => misbehaviours[how]()
}

const authOf = (request) => Option.getOrNull(Option.map(request.auth, Redacted.value))

describe.for(everyDriver)("calls on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })
  const shop = (options?, more?) =>
    Effect.zipRight(serve(Worker.layer(Shop, { ...handlers, ...more }, options)), Client.make(Shop))

  test("any JSON goes there and back", function* () {
    const cart = yield* shop()
    for (const value of [{ name: "Zoë ☃ 😀\u0000" }, [1, 2], "text", 0, false, null, ""]) {
      expect(yield* cart.echo(value)).toEqual(value)
    }
    expect([yield* cart.maybe(undefined), yield* cart.maybe(1)]).toEqual([undefined, 1])
    expect(yield* cart.add({ items: [{ sku: "ok" }] })).toBeUndefined()
  })

  test("dates, bigints and classes round-trip through their schemas", function* () {
    const cart = yield* shop()
    const order = yield* cart.order(new Order({ placed: new Date(5), cents: 2n ** 70n }))
    expect(order).toBeInstanceOf(Order)
    expect({ ...order }).toEqual({ placed: new Date(6), cents: 2n ** 71n })
  })

  test("a declared error arrives as an instance, and as a plain error for a caller with no contract", function* () {
    const cart = yield* shop()
    const caught = yield* Effect.catchTag(cart.add({ items: [{ sku: "A1" }] }), "OutOfStock", Effect.succeed)
    expect(caught).toBeInstanceOf(OutOfStock)
    expect([caught.sku, caught.until]).toEqual(["A1", new Date(0)])
    expect(yield* Effect.flip(cart.add({ items: [] }))).toBeInstanceOf(Closed)
    expect(yield* Effect.flip(Client.call("shop.cart.add", { items: [] }))).toMatchObject({
      _tag: "ApplicationError",
      code: 42,
      message: "Closed today",
      data: { _tag: "Closed" }
    })
  })

  test("bad params are refused with the path of the field, by the worker and by the client", function* () {
    const cart = yield* shop()
    const params = { items: [{ sku: "ok" }, { sku: "" }] }
    for (const attempt of [Client.call("shop.cart.add", params), cart.add(params)]) {
      const error = yield* Effect.flip(attempt)
      expect(error).toBeInstanceOf(RpcError.InvalidParams)
      expect(error).toMatchObject({ code: -32602, data: [{ path: ["items", 1, "sku"] }] })
      expect(error.message).toMatch(/^Invalid params \(shop\.cart\.add\): items\.1\.sku: /)
    }
    expect((yield* Effect.flip(cart.echo(1n))).message).toContain("JSON cannot hold")
  })

  test("the log names a bad field, and leaves its value out", function* (logs) {
    const params = Schema.Struct({ password: Schema.Redacted(Schema.String.pipe(Schema.minLength(8))) })
    yield* serve(Worker.layer(Service.make("login", { enter: Method.call({ params }) }), { enter: () => Effect.void }))
    expect((yield* Effect.flip(Client.call("login.enter", { password: "s3cret" })))._tag).toBe("InvalidParams")
    expect(logs).toEqual([expect.stringContaining("password: Expected a string at least 8 character(s) long")])
    expect(logs[0]).not.toContain("s3cret")
  })

  test(
    "bad JSON, an unknown method, a crash and an unencodable result fail alone, are logged, and free their slots",
    function* (logs) {
      const cart = yield* shop({ concurrency: 1 })
      const bad = Effect.all(
        {
          json: Effect.map(rawCall("shop.cart", "{oops"), ({ text }) => JSON.parse(text)),
          unknown: Effect.flip(Client.call("shop.cart.missing")),
          crashes: Effect.forEach(Object.keys(misbehaviours), (how) => Effect.flip(cart.misbehave(how)))
        },
        { concurrency: "unbounded" }
      )
      const good = Effect.forEach(range(50), (index) => cart.echo(index), { concurrency: 5 })
      const [{ crashes, json, unknown }, results] = yield* Effect.all([bad, good], { concurrency: 2 })
      expect(results).toEqual(range(50))
      expect(json).toMatchObject({ id: null, error: { code: -32700 } })
      expect(unknown).toMatchObject({ _tag: "MethodNotFound", code: -32601 })
      for (const crash of crashes) expect(crash).toMatchObject({ _tag: "ServerError", code: -32000, data: null })
      const causes = [
        /boom\n\s+at .*Calls\.test/,
        /thrown/,
        /undeclared/,
        /not fit its schema/,
        /BigInt/,
        /interrupted/
      ]
      for (const cause of [...causes, /not return an Effect/, /not JSON/, /shop\.cart\.missing/]) {
        expect(logs.join("\n")).toMatch(cause)
      }
    }
  )

  test("a crash's details reach the caller under debug", function* () {
    const cart = yield* Effect.withConfigProvider(shop(), ConfigProvider.fromJson({ debug: true }))
    expect((yield* Effect.flip(cart.misbehave("die"))).data).toContain("Error: boom")
  })

  test("a service that nobody serves is told apart at once", function* () {
    const cart = yield* Client.make(Shop)
    for (const attempt of [cart.echo(1), cart.echo.fire(1)]) {
      expect(yield* Effect.flip(attempt)).toMatchObject({ _tag: "MethodNotAvailable", code: -31601 })
    }
  })

  test("a name or an address that cannot go on the wire is refused", function* () {
    for (const name of ["nodot", "a..b", "a.b/#", `a.b","x":"`, "a.*"]) {
      expect((yield* Effect.flip(Client.call(name)))._tag).toBe("InvalidRequest")
    }
    expect((yield* Effect.flip(Client.notify("a.b", null, { address: "front/#" }))).message).toContain("address")
    expect((yield* Effect.flip(Client.listen("a.#"))).reason).toBe("Invalid")
    expect((yield* Effect.flip(Client.withAuth(Client.call("a.b"), Redacted.make("se\ncret")))).message)
      .toBe(`The user property "auth" holds a control character, a lone surrogate or a non-character (a.b)`)
  })

  test("fire and forget runs the handler, and a failure is logged for want of a caller", function* (logs) {
    const seen = yield* Queue.unbounded()
    const cart = yield* shop({}, { echo: (params, request) => Queue.offer(seen, [params, request.kind]) })
    yield* cart.echo.fire("typed")
    yield* Client.fire("shop.cart.echo", "by name")
    expect([...yield* Queue.takeN(seen, 2)]).toEqual([["typed", "fire"], ["by name", "fire"]])
    yield* cart.add.fire({ items: [] })
    yield* eventually(() => expect(logs).toEqual([`Request "shop.cart.add" failed: Closed today`]))
  })

  test("a response is deflated above its threshold only", function* () {
    const cart = yield* shop()
    expect(yield* cart.big(2_000_000)).toBe("z".repeat(2_000_000))
    const raw = (size) => rawCall("shop.cart", `{"jsonrpc":"2.0","method":"shop.cart.big","params":${size},"id":1}`)
    expect(JSON.parse((yield* raw(10)).text).result).toHaveLength(10)
    expect(JSON.parse(inflateSync((yield* raw(2000)).payload)).result).toHaveLength(2000)
    expect((yield* Effect.flip(cart.big(17 * 2 ** 20)))._tag).toBe("MessageTooLarge")
  })

  test("with three workers a call runs once, and a notification three times", function* () {
    const seen = []
    const note = (what) => Effect.sync(() => void seen.push(what))
    const more = { echo: (params) => note(params), emptied: ({ id }) => note(id) }
    const [cart] = yield* Effect.replicateEffect(shop({}, more), 3)
    yield* cart.echo("call")
    yield* cart.emptied({ id: 1 })
    yield* cart.emptied({ id: 2 })
    yield* eventually(() => seen.filter((what) => what === 2).length === 3)
    expect(seen.sort()).toEqual([1, 1, 1, 2, 2, 2, "call"])
  })

  test("clients hear notifications by contract, by wildcard and on their private topic", function* (logs) {
    const bus = yield* Bus.Bus
    const cart = yield* Client.make(Shop)
    const typed = yield* cart.emptied.listen
    const ofService = yield* Client.listen("shop.cart.*")
    const all = yield* Client.listen("*")
    const privately = JSON.stringify({ jsonrpc: "2.0", method: "shop.cart.emptied", params: { id: 2 } })
    yield* Client.notify("shop.cart.deeper.event")
    yield* bus.publish("msg/backend/shop/cart/other", privately)
    yield* Client.notify("shop.cart.emptied", { id: "unfit" })
    yield* cart.emptied({ id: 1 })
    yield* bus.publish(`priv/${Redacted.value(bus.clientId)}`, privately)
    expect(yield* take(typed, 2)).toEqual([{ id: 1 }, { id: 2 }])
    expect((yield* take(ofService, 3)).map(({ params }) => params.id)).toEqual(["unfit", 1, 2])
    expect(yield* take(all, 1)).toEqual([{ method: "shop.cart.deeper.event", params: null }])
    expect(logs).toEqual([expect.stringContaining("Ignored a notification")])
  })

  test("a wildcard handler takes what no exact name does, of its own service only", function* () {
    const heard = yield* Queue.unbounded()
    const Calls = Service.make("wild", { "exact": Method.call(anything), "*": Method.call(anything) })
    const News = Service.make("wild", { "known": Method.notification(), "*": Method.notification(anything) })
    yield* serve(Layer.merge(
      Worker.layer(Calls, { "exact": () => Effect.succeed("exact"), "*": (_, { method }) => Effect.succeed(method) }),
      Worker.layer(News, {
        "known": () => Queue.offer(heard, "known"),
        "*": (_, { method }) => Queue.offer(heard, method)
      })
    ))
    expect([yield* Client.call("wild.exact"), yield* Client.call("wild.other")]).toEqual(["exact", "wild.other"])
    for (const method of ["tame.other", "wild.deeper.other", "wild._private", "wild.*", "wild.", "wild"]) {
      const { text } = yield* rawCall("wild", JSON.stringify({ jsonrpc: "2.0", method, id: 1 }))
      expect(JSON.parse(text).error.code).toBe(-32601)
    }
    for (const method of ["wild.deeper.event", "wild.known", "wild.event"]) yield* Client.notify(method)
    expect([...yield* Queue.takeN(heard, 2)]).toEqual(["known", "wild.event"])
  })

  test("one slow call among fast ones holds only its own slot", function* () {
    const [started, release] = [yield* Effect.makeLatch(), yield* Effect.makeLatch()]
    const echo = (params) =>
      params === "slow" ? Effect.as(Effect.zip(started.open, release.await), params) : Effect.succeed(params)
    const cart = yield* shop({ concurrency: 2 }, { echo })
    const slow = yield* Effect.fork(cart.echo("slow"))
    yield* started.await
    expect(yield* Effect.forEach(range(100), (index) => cart.echo(index), { concurrency: 10 })).toEqual(range(100))
    yield* release.open
    expect(yield* Fiber.join(slow)).toBe("slow")
  })

  test("no more handlers run at once than concurrency allows", function* () {
    let running = 0, most = 0
    const release = yield* Effect.makeLatch()
    const echo = () =>
      Effect.sync(() => most = Math.max(most, ++running)).pipe(
        Effect.zipRight(release.await),
        Effect.zipRight(Effect.sleep(1)),
        Effect.map(() => running--)
      )
    const cart = yield* shop({ concurrency: 4 }, { echo })
    const calls = yield* Effect.fork(
      Effect.forEach(range(200), (index) => cart.echo(index), { concurrency: "unbounded" })
    )
    yield* eventually(() => running === 4)
    yield* release.open
    yield* Fiber.join(calls)
    expect(most).toBe(4)
  })

  test("a notification goes ahead of waiting calls", function* () {
    const order = []
    const release = yield* Effect.makeLatch()
    const cart = yield* shop(
      { concurrency: 1, maxWaiting: 2 },
      {
        echo: (name) => Effect.zipRight(Effect.sync(() => order.push(name)), release.await),
        emptied: () => Effect.sync(() => order.push("notification"))
      }
    )
    for (const name of ["first", "second", "third"]) yield* cart.echo.fire(name)
    yield* cart.emptied({ id: 1 })
    // Its refusal shows that all before it have arrived.
    expect((yield* Effect.flip(cart.echo("fourth")))._tag).toBe("Overloaded")
    yield* release.open
    yield* eventually(() => expect(order).toEqual(["first", "notification", "second", "third"]))
  })

  test("A calls B, which calls C, with every ack held back and every slot wanted", function* () {
    const [A, B, C] = ["a", "b", "c"].map((name) => Service.make(name, { go: Method.call(anything) }))
    const relay = (from, to) => Worker.layer(from, { go: (n) => Effect.orDie(Client.call(`${to.name}.go`, n)) })
    const services = Layer.mergeAll(relay(A, B), relay(B, C), Worker.layer(C, { go: (n) => Effect.succeed(n * 2) }))
    const ready = yield* Effect.makeLatch()
    yield* Effect.forkScoped(
      Worker.run(Layer.provide(services, Authorization.allowAll), { concurrency: 4, onReady: ready.open })
    )
    yield* ready.await
    const results = yield* Effect.forEach(range(100), (n) => Client.call("a.go", n), { concurrency: "unbounded" })
    expect(results).toEqual(range(100).map((n) => n * 2))
  })

  test("authentication data follows nested calls and notifications, and never leaks between requests", function* () {
    const heard = []
    let arrivals = 0
    const Inner = Service.make("inner", { who: Method.call(anything), seen: Method.notification(anything) })
    const inner = yield* Client.make(Inner)
    // A worker built under someone's login must not lend it to its callers.
    yield* Client.withAuth(
      serve(Worker.layer(Inner, {
        who: () => Effect.map(Worker.request, (request) => authOf(Option.getOrThrow(request))),
        seen: (params, request) => Effect.sync(() => heard.push([params, authOf(request)]))
      })),
      Redacted.make("builder")
    )
    const cart = yield* Client.withAuth(
      shop(
        {},
        {
          echo: (user) => Effect.gen(function* () {
            yield* Effect.sleep(arrivals++ * 7 % 5)
            const other = yield* Fiber.join(
              yield* Effect.fork(Client.withAuth(inner.who(null), Redacted.make("system")))
            )
            yield* inner.seen(user)
            return [yield* inner.who(null), other]
          })
        }
      ),
      Redacted.make("builder")
    )
    const users = range(100).map((index) => index % 3 === 0 ? null : `user-${index}`)
    const results = yield* Effect.forEach(
      users,
      (user) => Client.withAuth(cart.echo(user), user === null ? undefined : Redacted.make(user)),
      { concurrency: "unbounded" }
    )
    expect(results).toEqual(users.map((user) => [user, "system"]))
    yield* eventually(() => heard.length === 100)
    expect(heard.filter(([user, auth]) => user !== auth)).toEqual([])
    expect(yield* Worker.request).toEqual(Option.none())
  })

  test("authorization comes before the method is looked up, and covers notifications", function* (logs) {
    const heard = yield* Queue.unbounded()
    const check = (request) =>
      authOf(request) === null
        ? new RpcError.NotLoggedIn()
        : authOf(request) === "root"
        ? Effect.void
        : new RpcError.NotAuthorized()
    const worker = Worker.layer(Shop, { ...handlers, emptied: ({ id }) => Queue.offer(heard, id) })
    yield* start(Layer.provide(worker, Authorization.layer(check)))
    const cart = yield* Client.make(Shop)
    const as = (name) => Client.withAuth(Redacted.make(name))
    expect(yield* Effect.flip(cart.echo(1))).toMatchObject({ _tag: "NotLoggedIn", code: -401 })
    expect(yield* Effect.flip(as("s3cret")(Client.call("shop.cart.missing")))).toMatchObject({
      _tag: "NotAuthorized",
      code: -403
    })
    expect(yield* as("root")(cart.echo(1))).toBe(1)
    yield* cart.emptied({ id: 1 })
    yield* as("root")(cart.emptied({ id: 2 }))
    expect(yield* Queue.take(heard)).toBe(2)
    expect(logs.join()).not.toContain("s3cret")
  })

  test("a reply that comes twice, or after its timeout, resolves its caller once", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("req/backend/slow")
    const reply = (request, result) =>
      bus.publish(request.responseTopic, JSON.stringify({ jsonrpc: "2.0", id: JSON.parse(request.text).id, result }))
    const timedOut = yield* Effect.flip(Client.call("slow.go", null, { timeout: "20 millis" }))
    expect(timedOut).toMatchObject({ _tag: "RequestTimeout", code: -31600 })
    const calls = yield* Effect.fork(Effect.all([Client.call("slow.go"), Client.call("slow.go")]))
    const [late, second] = yield* take(messages, 2)
    yield* Effect.all([reply(late, "late"), reply(second, "once"), reply(second, "twice")])
    yield* reply((yield* take(messages, 1))[0], "third")
    expect(yield* Fiber.join(calls)).toEqual(["once", "third"])
  })

  test("another server's odd replies become typed errors", function* () {
    const bus = yield* Bus.Bus
    const cart = yield* Client.make(Shop)
    const { messages } = yield* bus.subscribe("req/backend/shop/cart")
    const answered = (call, body) =>
      Effect.zipLeft(
        Effect.flip(call),
        Effect.flatMap(
          take(messages, 1),
          ([{ responseTopic, text }]) =>
            bus.publish(responseTopic, JSON.stringify({ jsonrpc: "2.0", id: JSON.parse(text).id, ...body }))
        ),
        { concurrent: true }
      )
    const add = cart.add({ items: [] })
    expect(yield* answered(add, { error: { code: "42", message: "Out of stock", data: { sku: "A1" } } }))
      .toMatchObject({ _tag: "ApplicationError", code: 42, message: "Out of stock", data: { sku: "A1" } })
    expect(yield* answered(add, { error: { code: -32000, message: "Disk full", data: [1] } }))
      .toMatchObject({ _tag: "ServerError", message: "Disk full", data: [1] })
    for (const body of [{}, { error: "text" }, { error: { code: 1.5 } }, { result: 5 }]) {
      expect((yield* answered(cart.big(1), body))._tag).toBe("InvalidResponse")
    }
  })
})

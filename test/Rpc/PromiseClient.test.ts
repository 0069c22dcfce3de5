import { describe, expect, it } from "@effect/vitest"
import { Effect, FiberRef, Layer, Option, Redacted, Schema, Stream } from "effect"
import { getEventListeners } from "node:events"
import { Authorization, Bus, Method, PromiseClient, RpcError, Service, Worker } from "../../src/index.js"
import { withLogs } from "../support/buses.js"

class Broke extends Schema.TaggedError<Broke>()("Broke", { at: Schema.Number }) {}

const Shop = Service.make("shop", {
  date: Method.call({ params: Schema.Number, result: Schema.Date, error: Broke }),
  whoami: Method.call({ result: Schema.String }),
  tenant: Method.call({ result: Schema.UndefinedOr(Schema.String) }),
  tenants: Method.stream({ item: Schema.String }),
  wait: Method.call(),
  count: Method.stream({ params: Schema.Literal("ends", "fails", "stays"), item: Schema.Number, error: Broke }),
  sold: Method.notification({ params: Schema.Number })
})

const open = async () => {
  const events = []
  const note = (event) => Effect.sync(() => events.push(event))
  const waiting = Effect.onInterrupt(Effect.zipRight(note("waiting"), Effect.never), () => note("interrupted"))
  const worker = Worker.layer(Shop, {
    date: (at) => at < 0 ? new Broke({ at }) : Effect.succeed(new Date(at)),
    whoami: (_, { auth }) => Effect.succeed(Option.match(auth, { onNone: () => "nobody", onSome: Redacted.value })),
    tenant: (_, { message }) => Effect.succeed(message.userProperties.tenant),
    tenants: (_, { auth, message }) => Stream.make(message.userProperties.tenant, Redacted.value(auth.value)),
    wait: () => waiting,
    count: (how) =>
      Stream.concat(
        Stream.make(1, 2),
        { ends: Stream.empty, fails: Stream.fail(new Broke({ at: 3 })), stays: Stream.fromEffect(waiting) }[how]
      )
  })
  const bus = await PromiseClient.connect(
    worker.pipe(Layer.provide(Authorization.allowAll), Layer.provideMerge(Bus.layerMemory))
  )
  return { bus, events, shop: await bus.client(Shop) }
}

const test = (name, body) =>
  it(name, async () => {
    const opened = await open()
    await body(opened).finally(opened.bus.close)
  })

const until = (read) => expect.poll(read, { interval: 5, timeout: 45_000 })

describe("the client with promises", () => {
  test("resolves with decoded results, and rejects with the errors themselves", async ({ bus, shop }) => {
    expect(await shop.date(5)).toEqual(new Date(5))
    await expect(shop.date(-1)).rejects.toBeInstanceOf(Broke)
    await expect(shop.date("soon")).rejects.toBeInstanceOf(RpcError.InvalidParams)
    await expect(shop.wait(undefined, { timeout: 1 })).rejects.toBeInstanceOf(RpcError.RequestTimeout)
    await expect(bus.call("nobody.there")).rejects.toMatchObject({ code: -31601 })
    expect([await shop.whoami(), await bus.call("shop.whoami", null, { auth: "ann" })]).toEqual(["nobody", "ann"])
    expect(await shop.date.fire(1)).toBeUndefined()
  })

  test("cancels a call on a signal, and leaves no listener on it", async ({ events, shop }) => {
    const controller = new AbortController()
    const { signal } = controller
    await shop.date(1, { signal })
    expect(getEventListeners(signal, "abort")).toEqual([])
    const call = shop.wait(undefined, { signal })
    await until(() => events).toEqual(["waiting"])
    controller.abort("enough")
    await expect(call).rejects.toBe("enough")
    await expect(shop.date(1, { signal })).rejects.toBe("enough")
    await until(() => events).toEqual(["waiting", "interrupted"])
  })

  test("iterates a stream to its end or its error, and cancels one that is left", async ({ events, shop }) => {
    const items = []
    for await (const item of shop.count("ends")) items.push(item)
    const failing = async () => {
      for await (const item of shop.count("fails")) items.push(item)
    }
    await expect(failing()).rejects.toMatchObject({ _tag: "Broke", at: 3 })
    expect(items).toEqual([1, 2, 1, 2])
    for await (const item of shop.count("stays")) {
      await until(() => events).toEqual(["waiting"])
      if (item === 2) break
    }
    await until(() => events).toEqual(["waiting", "interrupted"])
  })

  test("listens until told to stop", async ({ bus, shop }) => {
    const [typed, all] = [[], []]
    const stop = await shop.sold.listen((count) => typed.push(count))
    await bus.listen("shop.*", (notification) => all.push(notification))
    await expect(bus.listen("not a name", () => {})).rejects.toMatchObject({ reason: "Invalid" })
    await shop.sold(1)
    await until(() => typed).toEqual([1])
    stop()
    await shop.sold(2)
    await until(() => all).toEqual([1, 2].map((params) => ({ method: "shop.sold", params })))
    expect(typed).toEqual([1])
  })

  it.live("logs what a listener throws, and goes on", () =>
    withLogs((logs) =>
      Effect.gen(function* () {
        const loggers = Layer.locallyScoped(FiberRef.currentLoggers, yield* FiberRef.get(FiberRef.currentLoggers))
        yield* Effect.promise(async () => {
          const bus = await PromiseClient.connect(Layer.merge(Bus.layerMemory, loggers))
          const shop = await bus.client(Shop)
          await shop.sold.listen((count) => {
            throw new Error(`clumsy ${count}`)
          })
          await Promise.all([shop.sold(1), shop.sold(2)])
          await until(() => logs).toEqual([1, 2].map((count) => expect.stringContaining(`clumsy ${count}`)))
          await bus.close()
        })
      })
    ))

  it("rejects where it cannot connect, and once closed", async () => {
    await expect(PromiseClient.connect(Bus.layer("http://localhost"))).rejects.toBeInstanceOf(Bus.BusError)
    const { bus, shop } = await open()
    await bus.close()
    await expect(shop.date(1)).rejects.toMatchObject({ reason: "Closed" })
    await expect(shop.sold.listen(() => {})).rejects.toMatchObject({ reason: "Closed" })
  })
})

describe("the options of a request", () => {
  test("take auth as a Redacted, and properties, for that request alone", async ({ bus, shop }) => {
    const options = { auth: Redacted.make("ann"), properties: { tenant: "acme", locale: undefined } }
    expect(await shop.whoami(undefined, options)).toBe("ann")
    expect([await shop.tenant(undefined, options), await bus.call("shop.tenant", null, options), await shop.tenant()])
      .toEqual(["acme", "acme", undefined])
    const items = []
    for await (const item of shop.tenants(undefined, options)) items.push(item)
    expect(items).toEqual(["acme", "ann"])
  })

  test("are named where their type is wrong, and absent where undefined", async ({ shop }) => {
    const wrong = [
      [{ auth: 7 }, "auth is 7"],
      [{ auth: Redacted.make({}) }, "auth is an object"],
      [{ signal: new AbortController() }, "signal is an object"],
      [{ timeout: "soon" }, "timeout is a string"],
      [{ address: ["frontend"] }, "address is a list"],
      [{ properties: new Map([["a", "b"]]) }, "properties is an object"],
      [{ properties: { tenant: 7 } }, `the property "tenant" is not a string`]
    ]
    for (const [options, text] of wrong) {
      const refusal = { _tag: "InvalidRequest", message: expect.stringContaining(text) }
      await expect(shop.whoami(undefined, options)).rejects.toMatchObject(refusal)
      await expect(shop.count("ends", options)[Symbol.asyncIterator]().next()).rejects.toMatchObject(refusal)
    }
    const absent = Object.fromEntries(wrong.map(([options]) => [Object.keys(options)[0], undefined]))
    expect(await shop.whoami(undefined, absent)).toBe("nobody")
    await expect(shop.sold.listen("print")).rejects.toThrow("The listener is not a function")
    await expect(PromiseClient.connect("mqtt://127.0.0.1")).rejects.toThrow("takes a layer")
  })
})

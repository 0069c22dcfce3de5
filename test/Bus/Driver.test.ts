import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Option, Redacted, Schema, Stream } from "effect"
import { ESLint } from "eslint"
import fc from "fast-check"
import { inspect } from "node:util"
import * as Address from "../../src/Bus/Address.js"
import { currentConnection } from "../../src/Bus/Driver.js"
import { Bus, Client, Method, Router, Service, SharedCache, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, serve, start, take } from "../support/buses.js"
import { root } from "../support/compile.js"
import { range } from "../support/echo.js"
import { SubjectBroker } from "../support/subjectDriver.js"
import { test, tester } from "../support/test.js"

const Who = Service.make("who", { ask: Method.call({ result: Schema.String, idempotent: true }) })

const who = (ask, options?) => serve(Worker.layer(Who, { ask }, options))

it("any text is an address, which is written as that text again", () => {
  const part = fc.oneof(fc.constantFrom("req", "msg", "res", "priv", "log", "", "a.b", "*"), fc.string())
  fc.assert(fc.property(fc.array(part, { minLength: 1 }), (parts) => {
    const { kind, path, text } = Address.parse(parts.join("/"))
    expect([text, Address.make(kind, path).text]).toEqual([parts.join("/"), parts.join("/")])
  }), { seed: 1 })
  expect(Address.parse("req/backend/shop/cart")).toEqual(Address.request("backend", "shop.cart"))
})

it("the linter keeps a broker's own code out of Rpc, Worker and Pool", async () => {
  const eslint = new ESLint({ cwd: root })
  const rulesBroken = async (folder: string, module: string) =>
    (await eslint.lintText(`export * from "${module}"\n`, { filePath: `src/${folder}/New.ts` }))[0].messages
      .map(({ ruleId }) => ruleId)
  for (const folder of ["Rpc", "Worker", "Pool"]) {
    for (const module of ["../Bus/Mqtt/MqttConnection.js", "../Bus/Broker/Engine.js", "mqtt"]) {
      expect(await rulesBroken(folder, module)).toEqual(["no-restricted-imports"])
    }
    expect(await rulesBroken(folder, "../Bus/Driver.js")).toEqual([])
  }
})

describe("a wrapped Bus", () => {
  const test = tester({ layer: Bus.layerMemory })

  for (const [name, wrap] of Object.entries({
    "a copy": (bus) => ({ ...bus, publish: (...args) => bus.publish(...args) }),
    "a proxy": (bus) => new Proxy(bus, {}),
    "an object that inherits from one": (bus) => Object.create(bus)
  })) {
    test(`${name} serves, calls and shares a cache`, function* () {
      yield* Effect.gen(function* () {
        yield* who(() => Effect.succeed("me"))
        expect(yield* (yield* Client.make(Who)).ask()).toBe("me")
        const [one, other] = yield* Effect.replicateEffect(SharedCache.make("wrapped", Schema.Number), 2)
        yield* one.set("a", 1)
        yield* eventually(Effect.map(other.get("a"), Option.contains(1)))
        expect(yield* take(Bus.online, 1)).toEqual([true])
      }).pipe(Effect.updateService(Bus.Bus, wrap))
    })
  }

  test("one that is built member by member is told how to wrap", function* () {
    const { clientId, id, publish, role, subscribe } = yield* Bus.Bus
    const defect = yield* Client.make(Who).pipe(
      Effect.provideService(Bus.Bus, { id, role, clientId, publish, subscribe }),
      Effect.catchAllDefect(Effect.succeed)
    )
    expect(defect.message).toContain("To wrap one, spread it")
  })

  test("printing one does not show its client id", function* () {
    const bus = yield* Bus.Bus
    expect(inspect(bus, { depth: 9 })).not.toContain(Redacted.value(bus.clientId))
  })
})

describe.for(everyDriver)("the driver of $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })
  const address = Address.request("backend", "some.service")
  const textOf = ({ payload }) => new TextDecoder().decode(payload)

  test("carries a message whole, to one member of a group and to each consumer outside it", function* () {
    const main = yield* currentConnection
    const message = {
      address,
      isReliable: true,
      replyTo: Address.parse("any/foreign.place"),
      userProperties: [["a", "1"], ["a", "2"]]
    }
    expect(yield* main.publish({ ...message, payload: "" })).toBe(false)

    const [grouped, below] = [[], []]
    for (const member of yield* Effect.replicateEffect(main.driver.connect(), 2)) {
      yield* member.consume(address, { group: "g", isReliable: true }, (each) => (grouped.push(each), each.ack()))
    }
    yield* main.consume(Address.request("backend", "some.*"), {}, (each) => below.push(textOf(each)))
    yield* Effect.forEach(range(6), (n) => main.publish({ ...message, payload: `${n}` }))
    yield* eventually(() => grouped.length === 6 && below.length === 6)
    expect([grouped.map(textOf).sort(), below]).toEqual(Array(2).fill(["0", "1", "2", "3", "4", "5"]))
    expect(grouped[0]).toMatchObject(message)
  })

  test("holds messages past the window back if it says so, and a member that leaves loses none", function* () {
    const main = yield* currentConnection
    const member = yield* main.driver.connect({ window: 2, isGroupMember: true })
    const [got, held] = [[], []]
    let isAcking = false
    const consumer = yield* member.consume(address, { group: "g", isReliable: true }, (each) => {
      got.push(textOf(each))
      if (isAcking) each.ack()
      else held.push(each)
    })
    yield* Effect.forEach(range(5), (n) => main.publish({ address, payload: `${n}`, isReliable: true }))
    // It comes behind all that the window lets through.
    const passed = yield* Effect.makeLatch()
    yield* member.consume(Address.inbox(member.clientId), {}, () => passed.unsafeOpen())
    yield* main.publish({ address: Address.inbox(member.clientId), payload: "" })
    yield* passed.await
    expect(got).toHaveLength(member.capabilities.queuesPastWindow ? 2 : 5)

    const other = yield* main.driver.connect()
    yield* other.consume(address, { group: "g", isReliable: true }, (each) => (got.push(textOf(each)), each.ack()))
    yield* member.leave([consumer])
    isAcking = true
    for (const { ack } of held) ack()
    yield* Effect.all([member.caughtUp, other.caughtUp])
    expect(got.sort()).toEqual(["0", "1", "2", "3", "4"])
  })

  test("reports a peer that dies, and not one that closes", function* () {
    const main = yield* currentConnection
    const deaths = []
    yield* main.consumeDeaths({}, (peer) => deaths.push(peer))
    yield* Effect.scoped(main.driver.connect({ peer: { service: "a.b", name: "closes" } }))
    const dying = main.driver.connect({ peer: { service: "a.b", name: "dies" } })
    yield* Effect.scoped(Effect.map(dying, (connection) => connection.reportsDeathOnClose = true))
    yield* eventually(() => deaths.length > 0)
    expect(deaths).toEqual([{ service: "a.b", name: "dies" }])
  })
})

describe("on a broker with no window, acks, redelivery or wills", () => {
  const test = tester({ layer: Layer.suspend(() => new SubjectBroker().layer) })

  test("a worker that stops under load loses no call", function* () {
    const answering = (name) => who(() => Effect.as(Effect.yieldNow(), name), { concurrency: 2 })
    const [first] = [yield* answering("first"), yield* answering("second")]
    const client = yield* Client.make(Who)
    const answers = []
    const calls = yield* Effect.fork(
      Effect.forEach(range(500), () => Effect.map(client.ask(), (name) => answers.push(name)), { concurrency: 20 })
    )
    yield* eventually(() => answers.length > 0)
    yield* first.close
    yield* Fiber.join(calls)
    expect([answers.length, new Set(answers).size]).toEqual([500, 2])
  })

  test("a worker bounds its own queue", function* () {
    const mayEnd = yield* Effect.makeLatch()
    yield* who(() => Effect.as(mayEnd.await, "done"), { concurrency: 1, maxWaiting: 2 })
    const call = Effect.catchTag((yield* Client.make(Who)).ask(), "Overloaded", () => Effect.as(mayEnd.open, "refused"))
    expect(yield* Effect.replicateEffect(call, 4, { concurrency: 4 })).toEqual(["done", "done", "done", "refused"])
  })

  test("a shared cache syncs", function* () {
    const first = yield* SharedCache.make("numbers", Schema.Number)
    yield* first.set("before", 1)
    const second = yield* SharedCache.make("numbers", Schema.Number)
    const changes = yield* second.changes
    yield* first.set("after", 2)
    yield* Stream.runHead(changes)
    expect([...yield* second.entries]).toEqual([["before", 1], ["after", 2]])
  })

  test("a router does not start, since its logouts rely on one order of messages", function* () {
    const error = yield* Effect.flip(start(Router.layer({ frontends: [{ url: "mqtt://127.0.0.1:1" }] })))
    expect(error).toMatchObject({ reason: "Invalid", message: expect.stringContaining("keeps messages in order") })
  })
})

test("an idempotent call goes to another worker, however the driver learns of a death", function* () {
  const broker = new SubjectBroker()
  yield* Effect.gen(function* () {
    const started = yield* Effect.makeLatch()
    const mayEnd = yield* Effect.makeLatch()
    yield* who(() => Effect.as(Effect.zipRight(started.open, mayEnd.await), "dead"))
    const call = yield* Effect.fork((yield* Client.make(Who)).ask())
    yield* started.await
    const dying = [...broker.connections].find(({ peer }) => peer)
    yield* who(() => Effect.succeed("alive"))
    dying.end(true)
    expect(yield* Fiber.join(call)).toBe("alive")
    yield* mayEnd.open
  }).pipe(Effect.scoped, Effect.provide(broker.layer))
})

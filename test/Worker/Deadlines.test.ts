import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Layer, Queue, Redacted, Scheduler, TestClock } from "effect"
import { Authorization, Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, rawCall, serve, take } from "../support/buses.js"
import { anything } from "../support/echo.js"
import { tester } from "../support/test.js"

const Slow = Service.make("slow", {
  run: Method.call(anything),
  pay: Method.call({ ...anything, interruptible: false })
})

/** Each handler waits for `release`, and records what becomes of it. */
const slow = (options = {}) =>
  Effect.gen(function* () {
    const events = []
    const release = yield* Effect.makeLatch()
    const handler = (name) =>
      Effect.sync(() => events.push(`${name} started`)).pipe(
        Effect.zipRight(release.await),
        Effect.onInterrupt(() => Effect.sync(() => events.push(`${name} interrupted`))),
        Effect.map(() => (events.push(`${name} finished`), name))
      )
    yield* serve(Worker.layer(Slow, { run: handler, pay: handler }, options))
    return { events, release: release.open, client: yield* Client.make(Slow) }
  })

/** As from a caller that will send no cancellation. */
const withTtl = (name, ttl, more = {}) =>
  Effect.map(
    rawCall("slow", JSON.stringify({ jsonrpc: "2.0", method: "slow.run", params: name, id: 1 }), {
      userProperties: { _bkpr_ttl: `${ttl}` },
      ...more
    }),
    ({ text }) => JSON.parse(text)
  )

describe.for(everyDriver)("deadlines and cancellation on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })

  test("a call that times out while it waits never starts", function* () {
    const { client, events, release } = yield* slow({ concurrency: 1 })
    const ahead = yield* Effect.fork(client.run("ahead"))
    yield* eventually(() => events.length === 1)
    expect((yield* Effect.flip(client.run("short", { timeout: "100 millis" })))._tag).toBe("RequestTimeout")
    // Once the broker confirms this, it has passed the cancellation on.
    yield* (yield* Bus.Bus).publish("behind/it", "", { qos: 1 })
    yield* release
    yield* Fiber.join(ahead)
    yield* client.run("behind")
    expect(events).toEqual(["ahead started", "ahead finished", "behind started", "behind finished"])
  })

  test("a caller that is interrupted at any step of its call leaves no handler running", function* () {
    const { client, events } = yield* slow()
    for (let step = 1; step <= 40; step++) {
      let steps = 0
      const interrupting = Scheduler.make(
        (task, priority) => Scheduler.defaultScheduler.scheduleTask(task, priority),
        (fiber) => (++steps === step && fiber.unsafeInterruptAsFork(fiber.id()), false)
      )
      yield* Fiber.interrupt(Effect.runFork(client.run(`${step}`), { scheduler: interrupting }))
    }
    const last = yield* Effect.fork(client.run("last"))
    yield* eventually(() => events.includes("last started"))
    yield* Fiber.interrupt(last)
    const names = (what) => events.filter((event) => event.endsWith(what)).map((event) => event.split(" ")[0]).sort()
    yield* eventually(() => expect(names("interrupted")).toEqual(names("started")))
  })

  test("interrupting the caller interrupts the handler, runs its finalizers and frees its slot", function* (logs) {
    const { client, events, release } = yield* slow({ concurrency: 1 })
    const call = yield* Effect.fork(client.run("first"))
    yield* eventually(() => events.length === 1)
    yield* Fiber.interrupt(call)
    yield* eventually(() => expect(events).toEqual(["first started", "first interrupted"]))
    yield* release
    expect(yield* client.run("second")).toBe("second")
    expect(logs).toEqual([])
  })

  test("a worker interrupts a handler at its deadline by itself", function* () {
    const { events } = yield* slow()
    expect((yield* withTtl("call", 300)).error.code).toBe(-31600)
    yield* eventually(() => expect(events).toEqual(["call started", "call interrupted"]))
  }, { onPausingClock: true })

  test("a client cannot cancel another's call", function* () {
    const bus = yield* Bus.Bus
    const { client, events, release } = yield* slow()
    const call = yield* Effect.fork(client.run("mine"))
    yield* eventually(() => events.length === 1)
    const own = `priv/${Redacted.value(bus.clientId)}`
    for (const options of [
      { responseTopic: "priv/other" },
      {},
      { responseTopic: own, userProperties: { addr: "priv/x@front" } }
    ]) {
      yield* bus.publish("req/backend/_bkpr/control/slow", `{"id":1}`, options)
    }
    expect((yield* Effect.flip(Client.call("slow.behind-them")))._tag).toBe("MethodNotFound")
    yield* release
    expect(yield* Fiber.join(call)).toBe("mine")
  })
})

describe("deadlines on TestClock", () => {
  const test = tester({ layer: Bus.layerMemory, onTestClock: true })

  test("a 100 ms request behind 2 s of work never starts, with no word from its caller", function* () {
    const { client, events, release } = yield* slow({ concurrency: 1 })
    yield* client.run.fire("ahead")
    yield* client.run.fire("short", { timeout: "100 millis" })
    yield* client.run.fire("long", { timeout: "10 seconds" })
    yield* TestClock.adjust("2 seconds")
    yield* release
    yield* client.run("last")
    expect(events.filter((event) => event.endsWith("started"))).toEqual([
      "ahead started",
      "long started",
      "last started"
    ])
  })

  test("a request that expires in the worker's own line never starts", function* () {
    const { events, release } = yield* slow({ concurrency: 1, maxWaiting: 5 })
    const calls = yield* Effect.fork(Effect.all([withTtl("ahead", 5000), withTtl("short", 100)], { concurrency: 2 }))
    yield* TestClock.adjust("101 millis")
    yield* release
    expect(yield* Fiber.join(calls)).toMatchObject([{ result: "ahead" }, { error: { code: -31600 } }])
    expect(events).toEqual(["ahead started", "ahead finished"])
  })

  test("fire and forget has no deadline unless given one, nor has a Perl client's call", function* (logs) {
    const { client, events, release } = yield* slow()
    yield* client.run.fire("open")
    yield* client.run.fire("bounded", { timeout: "1 second" })
    const perl = yield* Effect.fork(withTtl("perl", "none"))
    yield* TestClock.adjust("1 day")
    yield* release
    yield* Fiber.join(perl)
    expect(events.slice(3)).toEqual(["bounded interrupted", "open finished", "perl finished"])
    expect(logs).toEqual([expect.stringContaining("its deadline passed")])
  })

  test("a method that opts out finishes after its caller has timed out or gone", function* () {
    const { client, events, release } = yield* slow()
    const timedOut = yield* Effect.fork(Effect.flip(client.pay("a", { timeout: "1 second" })))
    const gone = yield* Effect.fork(client.pay("b"))
    yield* TestClock.adjust("2 seconds")
    yield* Fiber.interrupt(gone)
    expect((yield* Fiber.join(timedOut))._tag).toBe("RequestTimeout")
    yield* TestClock.adjust("2 minutes")
    yield* release
    yield* client.run("c")
    expect(events.slice(0, 4)).toEqual(["a started", "b started", "a finished", "b finished"])
  })

  test("nested calls inherit the time that is left, until the request has ended", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("req/backend/inner")
    const later = yield* Queue.unbounded()
    const nested = Effect.ignore(Client.call("inner.go"))
    const handler = () =>
      Effect.sleep("3 seconds").pipe(
        Effect.zipRight(Effect.all([
          Effect.fork(nested),
          Effect.fork(Effect.ignore(Client.call("inner.go", null, { timeout: "1 second" }))),
          Effect.fork(Client.fire("inner.go")),
          Effect.forkDaemon(Effect.zipRight(Queue.take(later), nested))
        ])),
        Effect.zipRight(Effect.sleep("1 second"))
      )
    yield* serve(Layer.suspend(() => Worker.layer(Slow, { run: handler, pay: handler })))
    const ttls = (count) =>
      Effect.map(take(messages, count), (all) => all.map(({ userProperties }) => userProperties._bkpr_ttl))
    for (const [method, inherited] of [["run", "7000"], ["pay", "60000"]]) {
      const call = yield* Effect.fork(Client.call(`slow.${method}`, null, { timeout: "10 seconds" }))
      yield* TestClock.adjust("4 seconds")
      yield* Fiber.join(call)
      expect(yield* ttls(3)).toEqual([inherited, "1000", undefined])
      yield* Queue.offer(later, null)
      expect(yield* ttls(1)).toEqual(["60000"])
    }
  })

  test("a finalizer can make a call after the deadline has passed", function* () {
    const Locks = Service.make("locks", { release: Method.call(anything) })
    const released = []
    yield* serve(Worker.layer(Locks, { release: (name) => Effect.sync(() => released.push(name)) }))
    const release = (name) => Effect.ignore(Client.call("locks.release", name))
    const handlers = {
      plain: Effect.ensuring(Effect.never, release("plain")),
      bounded: Effect.ensuring(Effect.never, Effect.timeoutOption(Effect.interruptible(release("bounded")), 500)),
      shielded: Effect.uninterruptible(Effect.delay(release("shielded"), "1 second"))
    }
    yield* serve(Worker.layer(Slow, { run: (name) => handlers[name], pay: Effect.succeed }))
    for (const name of Object.keys(handlers)) yield* Client.fire("slow.run", name, { timeout: "1 second" })
    yield* TestClock.adjust("2 seconds")
    expect(released.sort()).toEqual(["bounded", "plain", "shielded"])
  })

  test("a request that a stopping worker hands back does not get its time anew", function* () {
    const ready = yield* Effect.makeLatch()
    const stuck = Worker.layer(Slow, { run: () => Effect.sleep("25 seconds"), pay: Effect.succeed }, { maxWaiting: 1 })
    const old = yield* Effect.fork(
      Worker.run(Layer.provide(stuck, Authorization.allowAll), { concurrency: 1, onReady: ready.open })
    )
    yield* ready.await
    yield* Client.fire("slow.run", "ahead")
    yield* Client.fire("slow.run", "behind", { timeout: "20 seconds" })
    yield* Effect.fork(Fiber.interrupt(old))
    yield* TestClock.adjust("1 second")
    const { events, release } = yield* slow()
    yield* TestClock.adjust("21 seconds")
    const seen = [...events]
    yield* release
    yield* TestClock.adjust("10 seconds")
    expect(seen).toEqual(["behind started", "behind interrupted"])
  })

  test("a timeout comes from the call, the client or the contract, in that order, and may be infinite", function* () {
    const Timed = Service.make("timed", { go: Method.call({ timeout: "5 seconds" }) })
    const { messages } = yield* (yield* Bus.Bus).subscribe("req/backend/timed")
    const [plain, hasty] = [yield* Client.make(Timed), yield* Client.make(Timed, { timeout: "2 seconds" })]
    for (const call of [
      plain.go(),
      hasty.go(),
      hasty.go(undefined, { timeout: 7 }),
      plain.go(undefined, { timeout: Infinity })
    ]) {
      yield* Effect.fork(call)
    }
    expect((yield* take(messages, 4)).map(({ userProperties }) => userProperties._bkpr_ttl)).toEqual([
      "5000",
      "2000",
      "7",
      undefined
    ])
    expect((yield* Effect.flip(plain.go(undefined, { timeout: 0 })))._tag).toBe("RequestTimeout")
  })
})

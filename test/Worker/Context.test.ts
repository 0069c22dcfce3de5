import { describe, expect } from "@effect/vitest"
import {
  Context, Effect, Exit, Fiber, FiberRef, FiberSet, Layer, Runtime, Scheduler, Scope, Stream, TestClock
} from "effect"
import { AsyncLocalStorage } from "node:async_hooks"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, rawCall, serve, start, take } from "../support/buses.js"
import { anything } from "../support/echo.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })
const onTestClock = tester({ layer: Bus.layerMemory, onTestClock: true })

const Jobs = Service.make("jobs", {
  run: Method.call(anything),
  pay: Method.call({ ...anything, interruptible: false })
})
const Inner = Service.make("inner", { go: Method.call(anything) })

const serveJobs = (handler, options) => serve(Worker.layer(Jobs, { run: handler, pay: handler }, options))

/** Gives each member's result, or its error's code. */
const batch = (members, userProperties = {}) => {
  const requests = members.map(([method, params], id) => ({ jsonrpc: "2.0", method: `jobs.${method}`, params, id }))
  return Effect.map(
    rawCall("jobs", JSON.stringify(requests), { userProperties }),
    ({ text }) => JSON.parse(text).map(({ error, result }) => error?.code ?? result)
  )
}

describe("a handler's fibers", () => {
  test("let timers run, however often they yield", function* () {
    yield* serveJobs(() => Effect.suspend(() => {
      let hasFired = false
      setTimeout(() => hasFired = true)
      // Far more turns than Effect's scheduler gives a fiber before the event loop gets one.
      const body = (turns) => Effect.as(Effect.yieldNow(), turns + 1)
      return Effect.iterate(0, { while: (turns) => !hasFired && turns < 1e6, body })
    }))
    expect(yield* Client.call("jobs.run")).toBeLessThan(1e6)
  })

  test("keep their request's scope, span and identity when they join a fiber of the layer or of another request", function* () {
    class User extends Authorization.Identity("User")<User, string>() {}
    const own = Effect.all([Effect.scope, Effect.currentParentSpan, User])
    let shared
    const worker = Worker.layer(Jobs, Effect.map(Effect.forkScoped(Effect.void), (ofLayer) => {
      const run = () =>
        Effect.gen(function* () {
          const before = yield* own
          shared ??= yield* Effect.forkDaemon(Effect.void)
          yield* Effect.zipRight(Fiber.join(ofLayer), Fiber.join(shared))
          return [before[2], (yield* own).map((each, index) => each === before[index])]
        })
      return { run, pay: run }
    }))
    const identity = Authorization.layerIdentity(User, ({ params }) => Effect.sync(() => String(params)))
    yield* Effect.withSpan(start(Layer.provide(worker, identity)), "boot")
    for (const name of ["ann", "bob"]) {
      expect(yield* Effect.withSpan(Client.call("jobs.run", name), name)).toEqual([name, [true, true, true]])
    }
  })

  test("use a scheduler that the layer was given", function* () {
    const own = Scheduler.make((task) => setImmediate(task))
    const handler = () => Effect.map(FiberRef.get(FiberRef.currentScheduler), (scheduler) => scheduler === own)
    yield* Effect.withScheduler(serveJobs(handler), own)
    expect(yield* Client.call("jobs.run")).toBe(true)
  })
})

describe("a member of a batch", () => {
  test("sees nothing that the one before it has set", function* () {
    const [tenant, storage] = [FiberRef.unsafeMake("none"), new AsyncLocalStorage()]
    yield* serveJobs((name) =>
      Effect.gen(function* () {
        const seen = `${yield* FiberRef.get(tenant)} ${storage.getStore()}`
        yield* FiberRef.set(tenant, name)
        storage.enterWith(name)
        return seen
      })
    )
    expect(yield* batch([["run", "a"], ["run", "b"]])).toEqual(["none undefined", "none undefined"])
  })

  test("starts from the layer's fiber refs, each forked anew", function* () {
    const visits = FiberRef.unsafeMake([], { fork: (inherited) => [...inherited] })
    const handler = (name) => Effect.map(FiberRef.get(visits), (seen) => (seen.push(name), seen))
    yield* Effect.locally(serveJobs(handler), visits, ["layer"])
    expect(yield* batch([["run", "a"], ["run", "b"]])).toEqual([["layer", "a"], ["layer", "b"]])
  })

  test("takes its fibers and its resources with it, and fails alone where it interrupts itself", function* () {
    const events = []
    const note = (event) => Effect.sync(() => events.push(event))
    const handlers = {
      forks: Effect.zipRight(Effect.fork(Effect.onInterrupt(Effect.never, () => note("child"))), Effect.yieldNow()),
      acquires: Effect.addFinalizer(() => note("released")),
      interrupts: Effect.interrupt,
      looks: Effect.sync(() => [...events])
    }
    yield* serveJobs((name) => handlers[name])
    expect(yield* batch(Object.keys(handlers).map((name) => ["run", name])))
      .toEqual([null, null, -32000, ["child", "released"]])
  })

  onTestClock("keeps its result at the deadline, and runs on where its method says so", function* () {
    const events = []
    yield* serveJobs((seconds) => Effect.map(Effect.sleep(seconds * 1000), () => (events.push(seconds), seconds)))
    for (const [method, outcome] of [["pay", 5], ["run", -31600]]) {
      const answers = yield* Effect.fork(batch([["run", 1], [method, 5], ["pay", 2]], { _bkpr_ttl: "3000" }))
      yield* TestClock.adjust("10 seconds")
      expect(yield* Fiber.join(answers)).toEqual([1, outcome, -31600])
    }
    expect(events).toEqual([1, 5, 1])
  })
})

describe("a request's scope", () => {
  const resources = () => {
    const open = new Set()
    const acquire = (name) =>
      Effect.acquireRelease(Effect.sync(() => open.add(name)), () => Effect.sync(() => open.delete(name)))
    return { open, acquire, use: (name) => Effect.map(acquire(name), () => open.size) }
  }

  test("closes before the caller hears, with the request's own outcome", function* () {
    const { open, use } = resources()
    const exits = []
    yield* serveJobs((name) =>
      Effect.addFinalizer((exit) => Effect.sync(() => exits.push(exit._tag))).pipe(
        Effect.zipRight(use(name)),
        Effect.filterOrFail(() => name !== "bad", () => new RpcError.NotAuthorized())
      )
    )
    for (let call = 0; call < 100; call++) expect(yield* Client.call("jobs.run", call)).toBe(1)
    yield* Effect.flip(Client.call("jobs.run", "bad"))
    expect([open.size, exits.length, exits.at(-2), exits.at(-1)]).toEqual([0, 101, "Success", "Failure"])
  })

  test("serves streams, notifications, middleware and the authorization too", function* () {
    const { acquire, open } = resources()
    const Feed = Service.make("feed", { items: Method.stream({ item: anything.result }), heard: Method.notification() })
    const heard = []
    const handlers = {
      items: () => Stream.fromEffect(Effect.map(acquire("stream"), () => [...open])),
      heard: () => Effect.map(acquire("notification"), () => void heard.push(...open))
    }
    yield* start(Layer.provide(
      Worker.layer(Feed, handlers, { middleware: (next) => Effect.zipRight(acquire("middleware"), next) }),
      Authorization.layer(() => acquire("check"))
    ))
    const feed = yield* Client.make(Feed)
    expect([...yield* Stream.runCollect(feed.items())]).toEqual([["check", "middleware", "stream"]])
    expect([...open]).toEqual([])
    yield* feed.heard()
    yield* eventually(() => expect([heard, [...open]]).toEqual([["check", "middleware", "notification"], []]))
  })

  test("makes a crash of a finalizer that dies", function* (logs) {
    yield* serveJobs(() => Effect.addFinalizer(() => Effect.dieMessage("no commit")))
    expect((yield* Effect.flip(Client.call("jobs.run")))._tag).toBe("ServerError")
    expect(logs).toEqual([expect.stringContaining("no commit")])
  })

  test("is found without keeping the other layers of its build open", function* () {
    const { open, use } = resources()
    const others = [Layer.scopedDiscard(use("layer")), Authorization.allowAll]
    const scope = yield* Scope.make()
    yield* Layer.buildWithScope(Layer.provide(Worker.layer(Jobs, { run: use, pay: use }), others), scope)
    yield* Client.call("jobs.run", "request")
    expect([...open]).toEqual(["layer"])
    yield* Scope.close(scope, Exit.void)
    expect([...open]).toEqual([])
  })

  test("gives way to a Scope that the program provides to the layer", function* () {
    const own = yield* Scope.make()
    const withoutOuterScope = Effect.mapInputContext(Context.omit(Scope.Scope))
    for (const [provided, around] of [
      [Layer.scope, (effect) => effect],
      [Layer.succeed(Scope.Scope, own), (effect) => effect],
      [Layer.sync(Scope.Scope, () => own), (effect) => effect],
      [Layer.scoped(Scope.Scope, Effect.scope), (effect) => effect],
      [Layer.scoped(Scope.Scope, Effect.scope), withoutOuterScope]
    ]) {
      const { open, use } = resources()
      const scope = yield* Scope.make()
      const worker = Worker.layer(Jobs, { run: use, pay: use }).pipe(Layer.provide([provided, Authorization.allowAll]))
      yield* around(Layer.buildWithScope(worker, scope))
      expect([yield* Client.call("jobs.run", "a"), yield* Client.call("jobs.run", "b"), open.size]).toEqual([1, 2, 2])
      yield* Scope.close(scope, Exit.void)
      expect(open.size).toBe(0)
    }
  })
})

describe("a request's deadline", () => {
  onTestClock("spares the call of a fiber that outlives it, whether the handler ends or times out", function* () {
    yield* serve(Worker.layer(Inner, { go: (name) => Effect.delay(Effect.succeed(name), 500) }))
    const [scope, fibers] = [yield* Effect.scope, yield* FiberSet.make()]
    const forks = {
      daemon: Effect.forkDaemon,
      inScope: Effect.forkIn(scope),
      inSet: (effect) => FiberSet.run(fibers, effect),
      onRuntime: (effect) => Effect.map(Effect.runtime(), (runtime) => Runtime.runFork(runtime, effect)),
      nested: (call) => Effect.forkDaemon(Effect.all([Effect.timeout(call, 5000), Effect.void], { concurrency: 2 })),
      fromChild: (effect) => Effect.all([Effect.forkDaemon(effect), Effect.void], { concurrency: 2 })
    }
    const outcomes = []
    const call = (name) => Effect.map(Effect.merge(Client.call("inner.go", name)), (outcome) => outcomes.push(outcome))
    yield* serveJobs(([name, millis]) => Effect.zipRight(forks[name](call(name)), Effect.sleep(millis)))
    for (const millis of [5, 300]) {
      for (const name of Object.keys(forks)) yield* Client.fire("jobs.run", [name, millis], { timeout: 200 })
      yield* TestClock.adjust(1000)
      expect(outcomes.splice(0).sort()).toEqual(Object.keys(forks).sort())
    }
  })

  onTestClock("binds the calls of every fiber that ends with it", function* () {
    const { messages } = yield* (yield* Bus.Bus).subscribe("req/backend/inner")
    const go = Client.call("inner.go")
    const both = (effect) => Effect.all([effect, effect], { concurrency: 2 })
    yield* serveJobs(() =>
      Effect.all([
        Effect.timeout(go, "1 hour"),
        both(both(go)),
        Effect.flatMap(Effect.fork(both(go)), Fiber.join),
        Effect.forEach([Effect.yieldNow(), go, go], (each) => each, { concurrency: 2 })
      ], { concurrency: "unbounded" })
    )
    yield* Client.fire("jobs.run", null, { timeout: 200 })
    expect((yield* take(messages, 9)).map(({ userProperties }) => userProperties._bkpr_ttl)).toEqual(Array(9).fill("200"))
    yield* TestClock.adjust(200)
  })

  test("is an ordinary timeout where a nested call meets it first, under orDie", function* (logs) {
    yield* serve(Worker.layer(Inner, { go: () => Effect.never }))
    yield* serveJobs(() => Effect.catchIf(Client.call("inner.go"), RpcError.isCallError, Effect.die))
    const request = `{"jsonrpc":"2.0","method":"jobs.run","id":1}`
    for (let call = 0; call < 30; call++) {
      const { text } = yield* rawCall("jobs", request, { userProperties: { _bkpr_ttl: "20" } })
      expect(JSON.parse(text).error.code).toBe(-31600)
    }
    expect(logs).toEqual([])
  })

  test("a nested call's own, shorter timeout is one line in the log, and a timeout to the caller", function* (logs) {
    // Otherwise the inner worker, whose deadline is a moment later, could be the first to say that it has passed.
    const released = yield* Effect.makeLatch()
    yield* serve(Worker.layer(Inner, { go: () => Effect.uninterruptible(released.await) }))
    yield* serveJobs(() => Effect.orDie(Client.call("inner.go", null, { timeout: 10 })))
    const error = yield* Effect.ensuring(Effect.flip(Client.call("jobs.run")), released.open)
    expect([error._tag, error.data]).toEqual(["RequestTimeout", "a call that its handler made timed out"])
    expect(logs).toEqual([`Request "jobs.run" failed: Request timeout (inner.go): no response in 10 ms`])
  })
})

describe.for(everyDriver)("on $name", ({ layer, skip }) => {
  test("a handler starts outside the AsyncLocalStorage of the one before it, and of its caller", function* () {
    const storage = new AsyncLocalStorage()
    const [seen, resumes] = [[], []]
    const handler = () => (seen.push(storage.getStore()), Effect.async((resume) => void resumes.push(resume)))
    yield* serveJobs(handler, { concurrency: 1, maxWaiting: 2 })
    const [runtime, jobs] = [yield* Effect.runtime(), yield* Client.make(Jobs)]
    const calls = storage.run("caller", () => [1, 2, 3].map((call) => Runtime.runFork(runtime, jobs.run(call))))
    for (let turn = 0; turn < 3; turn++) {
      yield* eventually(() => resumes.length > turn)
      storage.run(`tenant ${turn}`, () => resumes[turn](Effect.void))
    }
    yield* Fiber.joinAll(calls)
    expect(seen).toEqual([undefined, undefined, undefined])
  }, { layer, skip })
})

import { describe, expect, it } from "@effect/vitest"
import { Effect, Exit, Fiber, Layer, TestClock } from "effect"
import { Authorization, Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { everyDriver, on, serve } from "../support/buses.js"
import { anything, range } from "../support/echo.js"
import { tester } from "../support/test.js"

const Jobs = Service.make("jobs", { run: Method.call(anything), news: Method.notification() })
const Other = Service.make("other", { run: Method.call(anything) })

/** A worker as a pool would run it. */
const run = (services, options = {}) =>
  Effect.gen(function* () {
    const ready = yield* Effect.makeLatch()
    const fiber = yield* Effect.forkScoped(
      Worker.run(Layer.provide(services, Authorization.allowAll), { ...options, onReady: ready.open })
    )
    yield* ready.await
    return fiber
  })

/** Starts calls, and returns once the broker has them all. */
const backlog = (count) =>
  Effect.gen(function* () {
    const jobs = yield* Client.make(Jobs)
    const calls = yield* Effect.forEach(range(count), (index) => Effect.fork(Effect.either(jobs.run(index))))
    yield* Effect.yieldNow()
    yield* (yield* Bus.Bus).publish("behind/the/calls", "", { qos: 1 })
    return Effect.map(
      Fiber.joinAll(calls),
      (all) => all.map((each) => each._tag === "Right" ? each.right : each.left._tag)
    )
  })

describe.for(everyDriver)("a worker's life on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })

  test("a stop finishes the backlog, then releases what start-up acquired", function* (logs) {
    const events = []
    const release = yield* Effect.makeLatch()
    const worker = yield* serve(Worker.layer(
      Jobs,
      Effect.gen(function* () {
        yield* Effect.acquireRelease(
          Effect.sync(() => events.push("acquired")),
          () => Effect.sync(() => events.push("released"))
        )
        return { run: (index) => Effect.map(release.await, () => (events.push(index), index)) }
      }),
      { concurrency: 2 }
    ))
    const results = yield* backlog(30)
    const stopping = yield* Effect.fork(worker.close)
    yield* release.open
    yield* Fiber.join(stopping)
    expect(yield* results).toEqual(range(30))
    expect(events).toEqual(["acquired", ...range(30), "released"])
    expect((yield* Effect.flip(Client.call("jobs.run")))._tag).toBe("MethodNotAvailable")
    expect(logs).toEqual([])
  })

  test(
    "after the grace period a handler that never ends is interrupted, and its backlog goes to another worker",
    function* () {
      let isInterrupted = false
      const started = yield* Effect.makeLatch()
      const stuck = Effect.onInterrupt(
        Effect.zipRight(started.open, Effect.never),
        () => Effect.sync(() => isInterrupted = true)
      )
      const old = yield* run(Worker.layer(Jobs, { run: () => stuck }), { concurrency: 1, gracePeriod: "200 millis" })
      const results = yield* backlog(20)
      yield* started.await
      yield* serve(Worker.layer(Jobs, { run: Effect.succeed }))
      yield* Fiber.interrupt(old)
      expect(isInterrupted).toBe(true)
      expect(yield* results).toEqual(["ServerError", ...range(20).slice(1)])
    },
    { onPausingClock: true }
  )

  test("with no other worker, the callers of what never started hear so", function* () {
    const started = yield* Effect.makeLatch()
    const last = yield* run(Worker.layer(Jobs, { run: () => Effect.zipRight(started.open, Effect.never) }), {
      concurrency: 1,
      gracePeriod: "200 millis"
    })
    const results = yield* backlog(5)
    yield* started.await
    yield* Fiber.interrupt(last)
    expect(yield* results).toEqual(["ServerError", ...range(4).map(() => "MethodNotAvailable")])
  }, { onPausingClock: true })

  test("a handler can stop its worker, and still answers", function* () {
    const worker = yield* run(Layer.merge(
      Worker.layer(Jobs, { run: () => Effect.as(Worker.stop, "bye") }),
      Worker.layer(Other, { run: Effect.succeed })
    ))
    expect(yield* Client.call("jobs.run")).toBe("bye")
    expect(yield* Fiber.await(worker)).toEqual(Exit.void)
    expect((yield* Effect.flip(Client.call("other.run")))._tag).toBe("MethodNotAvailable")
  })

  test("a handler can stop a worker that is a plain layer", function* () {
    yield* serve(Worker.layer(Jobs, { run: () => Worker.stop }))
    yield* Client.call("jobs.run")
    yield* eventually(Effect.map(Effect.flip(Client.call("jobs.run")), ({ _tag }) => _tag === "MethodNotAvailable"))
  })

  test("a worker stops accepting one service's calls, and later its notifications", function* () {
    let news = 0
    yield* run(
      Layer.merge(
        Worker.layer(Jobs, { run: Effect.succeed, news: () => Effect.sync(() => news++) }),
        Worker.layer(Other, { run: (only) => Worker.stopAccepting(Jobs, only) })
      ),
      { concurrency: 1 }
    )
    yield* Client.call("other.run", "calls")
    expect((yield* Effect.flip(Client.call("jobs.run")))._tag).toBe("MethodNotAvailable")
    yield* Client.notify("jobs.news")
    yield* eventually(() => news === 1)
    yield* Client.call("other.run", "notifications")
    const bus = yield* Bus.Bus
    expect(yield* bus.publish("msg/backend/jobs/news", "", { qos: 1 })).toEqual({ unheard: true })
  })

  test("a serial worker runs one handler at a time over all its services", function* () {
    let running = 0, most = 0
    const handlers = {
      run: () =>
        Effect.map(Effect.delay(Effect.void, 1), () => running--).pipe((rest) =>
          Effect.zipRight(Effect.sync(() => most = Math.max(most, ++running)), rest)
        )
    }
    yield* run(Layer.merge(Worker.layer(Jobs, handlers), Worker.layer(Other, handlers)), { concurrency: 1 })
    yield* Effect.forEach(range(40), (index) => Client.call(index % 2 ? "jobs.run" : "other.run"), {
      concurrency: "unbounded"
    })
    expect(most).toBe(1)
  })

  test("a start-up that fails serves nothing", function* () {
    const defectOf = (worker) => Effect.catchAllDefect(serve(worker), (defect) => Effect.succeed(String(defect)))
    expect(yield* Effect.flip(serve(Worker.layer(Jobs, Effect.fail("no database"))))).toBe("no database")
    expect(yield* defectOf(Worker.layer(Jobs, {}))).toContain("no handler for jobs.run")
    expect(yield* defectOf(Worker.layer(Jobs, {}, { concurrency: 0 }))).toContain("concurrency is 0")
    expect((yield* Effect.flip(Client.call("jobs.run")))._tag).toBe("MethodNotAvailable")
  })

  test("an option of the wrong type is named, and an undefined one is absent", function* () {
    const jobs = (options) => Worker.layer(Jobs, { run: Effect.succeed }, options)
    const start = (ofLayer, ofWorker) =>
      Worker.run(Layer.provide(jobs(ofLayer), Authorization.allowAll), ofWorker).pipe(
        Effect.catchAllDefect((defect) => Effect.succeed(defect.message))
      )
    expect(yield* start({ maxWaiting: "10" })).toBe("A worker's maxWaiting is a string: expected a whole number from 0")
    expect(yield* start({ middleware: [] })).toBe("A worker's middleware is a list: expected a function")
    expect(yield* start({}, { concurrency: NaN })).toBe("A worker's concurrency is NaN: expected a whole number from 1")
    expect(yield* start({}, { gracePeriod: "soon" })).toContain("gracePeriod is a string: expected a duration")
    expect(yield* start({}, { onReady: () => {} })).toBe("A worker's onReady is a function: expected an Effect")
    yield* serve(jobs({ concurrency: undefined, maxWaiting: undefined, middleware: undefined }))
    expect(yield* Client.call("jobs.run", 7)).toBe(7)
  })
})

describe("on TestClock", () => {
  it.effect("a handler's sleep and the default timeout take no real time", () =>
    on(Bus.layerMemory, function* () {
      yield* serve(Worker.layer(Jobs, { run: (seconds) => Effect.as(Effect.sleep(seconds * 1000), seconds) }))
      const jobs = yield* Client.make(Jobs)
      const [inTime, tooLate] = [yield* Effect.fork(jobs.run(59)), yield* Effect.fork(Effect.flip(jobs.run(61)))]
      yield* TestClock.adjust("59 seconds")
      expect(yield* Fiber.join(inTime)).toBe(59)
      expect((yield* Fiber.poll(tooLate))._tag).toBe("None")
      yield* TestClock.adjust("1 second")
      expect((yield* Fiber.join(tooLate)).message).toBe("Request timeout (jobs.run): no response in 60000 ms")
    }))
})

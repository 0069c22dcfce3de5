import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, TestClock } from "effect"
import { circuitBreaker } from "../../examples/recipes/circuit-breaker.js"
import { retry } from "../../examples/recipes/retry.js"
import { Bus, Client, RpcError, Worker } from "../../src/index.js"
import { serve } from "../support/buses.js"
import { Echo, range } from "../support/echo.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory, onTestClock: true })
const worker = (handler, options?) => serve(Worker.layer(Echo, { echo: handler, again: handler }, options))
const tagOf = (call) => Effect.match(call, { onFailure: (error) => error._tag, onSuccess: () => "ok" })

describe("the recipes", () => {
  test("retry gets a burst through an overloaded worker, and never repeats a handler that ran", function* () {
    const runs = []
    const handler = (index) =>
      Effect.delay(runs.push(index) && index === "crash" ? Effect.die("boom") : Effect.void, 30)
    yield* worker(handler, { concurrency: 2, maxWaiting: 0 })
    const client = yield* Client.make(Echo, { middleware: retry })
    const calls = yield* Effect.fork(
      Effect.forEach(["crash", ...range(4)], (each) => tagOf(client.echo(each)), { concurrency: 5 })
    )
    yield* TestClock.adjust("5 seconds")
    expect(yield* Fiber.join(calls)).toEqual(["ServerError", "ok", "ok", "ok", "ok"])
    expect(runs.sort()).toEqual([0, 1, 2, 3, "crash"])
  })

  test("the circuit breaker opens after its limit, probes once a pause, and closes on an answer", function* () {
    const client = yield* Client.make(Echo, { middleware: circuitBreaker(2, "10 seconds") })
    const calls = (count) => Effect.replicateEffect(tagOf(client.echo(null)), count)
    expect(yield* calls(3)).toEqual(["MethodNotAvailable", "MethodNotAvailable", "CircuitOpen"])
    yield* TestClock.adjust("10 seconds")
    expect(yield* calls(2)).toEqual(["MethodNotAvailable", "CircuitOpen"])
    yield* worker(() => new RpcError.NotLoggedIn())
    expect(yield* calls(1)).toEqual(["CircuitOpen"])
    yield* TestClock.adjust("10 seconds")
    expect(yield* calls(3)).toEqual(["NotLoggedIn", "NotLoggedIn", "NotLoggedIn"])
  })
})

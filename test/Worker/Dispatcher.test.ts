import { describe, expect } from "@effect/vitest"
import { Data, Effect, Fiber, Layer, Metric, Option, Redacted, Schema } from "effect"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { serve, start } from "../support/buses.js"
import { anything } from "../support/echo.js"
import { tester } from "../support/test.js"

class Success extends Data.TaggedError("Success")<{ value: string }> {}

const test = tester({ layer: Bus.layerMemory })

/** A function that throws, and one that returns an effect that throws, must look the same to a caller. */
describe.for([
  { name: "done at once", wrap: (effect) => effect() },
  { name: "suspended", wrap: Effect.suspend }
])("a handler and a check that are $name", ({ name, wrap }) => {
  const Cases = Service.make(name.replaceAll(" ", "-"), {
    echo: Method.call(anything),
    throws: Method.call(),
    unfit: Method.call({ result: Schema.Number }),
    big: Method.call({ result: Schema.Struct({ any: Schema.Unknown }) }),
    tagged: Method.call({ result: Schema.String }),
    who: Method.call({ result: Schema.String })
  })
  const client = Effect.zipRight(
    start(
      Worker.layer(Cases, {
        echo: (value) => wrap(() => Effect.succeed(value)),
        throws: () => wrap(() => JSON.parse("{")),
        unfit: () => wrap(() => Effect.succeed("one")),
        big: () => wrap(() => Effect.succeed({ any: 1n })),
        tagged: () => wrap(() => new Success({ value: "not a result" })),
        who: () => wrap(() => Effect.map(Worker.request, (request) => Option.getOrThrow(request).method))
      }, { concurrency: 1 }).pipe(Layer.provide(Authorization.layer(({ auth }) =>
        wrap(() => {
          const token = Option.getOrUndefined(Option.map(auth, Redacted.value))
          if (token === "throw") throw new Error("a bug in the check")
          return token === "no" ? Effect.fail(new RpcError.NotAuthorized()) : Effect.void
        })
      )))
    ),
    Client.make(Cases)
  )

  test("answer, refuse and crash alike, and free their slot", function* (logs) {
    const cases = yield* client
    const as = (token: string) => Client.withAuth(cases.echo(1), Redacted.make(token))
    const failing = [cases.throws(), cases.unfit(), cases.big(), cases.tagged(), as("throw"), as("no")]
    expect(yield* Effect.forEach(failing, (call) => Effect.map(Effect.flip(call), ({ _tag }) => _tag)))
      .toEqual([...Array(5).fill("ServerError"), "NotAuthorized"])
    expect(logs.filter((line) => line.includes("crashed"))).toHaveLength(5)
    expect([yield* as("yes"), yield* cases.who()]).toEqual([1, `${Cases.name}.who`])

    const ofEcho = (yield* Metric.snapshot).filter(({ metricKey }) =>
      [Cases.name, "echo"].every((label) => metricKey.tags.some(({ value }) => value === label))
    )
    const state = (metric: string) => ofEcho.find(({ metricKey }) => metricKey.name === metric)!.metricState
    expect(["bkpr_calls_total", "bkpr_duration_seconds", "bkpr_in_flight"].map(state))
      .toMatchObject([{ count: 3 }, { count: 3 }, { value: 0 }])
  })
})

test("a handler that has waited its turn does not start in the fiber of the one before it", function* () {
  const Turns = Service.make("turns", { take: Method.call() })
  const [seen, mayEnd] = [[], yield* Effect.makeLatch()]
  const take = () => {
    const before = Option.getOrUndefined(Fiber.getCurrentFiber())
    return Effect.withFiberRuntime((own) => (seen.push(before === undefined || before === own), mayEnd.await))
  }
  yield* serve(Worker.layer(Turns, { take }, { concurrency: 1, maxWaiting: 1 }))
  const turns = yield* Client.make(Turns)
  // The third is refused once the second is waiting.
  const call = Effect.catchTag(turns.take(), "Overloaded", () => mayEnd.open)
  yield* Effect.all([call, call, call], { concurrency: 3 })
  expect(seen).toEqual([true, true])
})

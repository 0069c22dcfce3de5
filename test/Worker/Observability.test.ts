import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Metric, Option, Tracer } from "effect"
import { Bus, Client, Log, Method, RpcError, Service, Worker } from "../../src/index.js"
import { fromTraceparent } from "../../src/Rpc/internal/Tracing.js"
import { eventually } from "../support/basics.js"
import { rawCall, serve } from "../support/buses.js"
import { anything } from "../support/echo.js"
import { tester } from "../support/test.js"

const test = tester({ layer: Bus.layerMemory })

const [A, B] = ["a", "b"].map((name) => Service.make(name, { go: Method.call(anything) }))
const chain = (inB) =>
  Layer.merge(
    Worker.layer(A, { go: (params) => Effect.orDie(Client.call("b.go", params)) }),
    Worker.layer(B, { go: inB })
  )

const TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"

describe("traces", () => {
  test("with a tracer, client and worker spans join in one trace, and logs carry its id", function* () {
    const spans = []
    const lines = []
    const native = yield* Effect.tracer
    const tracer = Tracer.make({
      context: (run) => run(),
      span: (...args) => spans[spans.push(native.span(...args)) - 1]
    })
    const inB = () => Effect.zipRight(Effect.withSpan(Effect.log("in b"), "query"), new RpcError.NotLoggedIn())
    yield* serve(chain(inB)).pipe(
      Effect.withSpan("start-up"),
      Effect.zipRight(Effect.withSpan(Effect.ignore(Client.call("a.go")), "page")),
      Effect.withTracer(tracer),
      Effect.provide(Log.layer({ service: "test", write: (line) => lines.push(line) }))
    )
    const trace = spans.slice(1)
    yield* eventually(() => trace.every(({ status }) => status._tag === "Ended"))
    expect(trace.map(({ kind, name }) => `${kind} ${name}`))
      .toEqual(["internal page", "client a.go", "server a.go", "client b.go", "server b.go", "internal query"])
    expect(trace.slice(1).map(({ parent }) => Option.getOrThrow(parent).spanId)).toEqual(
      trace.slice(0, -1).map(({ spanId }) => spanId)
    )
    expect(new Set(trace.map(({ traceId }) => traceId)).size).toBe(1)
    expect(trace.map(({ status }) => status.exit._tag)).toEqual([
      "Success",
      "Failure",
      "Failure",
      "Failure",
      "Failure",
      "Success"
    ])
    expect(Object.fromEntries(trace[4].attributes)).toEqual({
      "rpc.system": "jsonrpc",
      "rpc.service": "b",
      "rpc.method": "go"
    })
    expect(lines[0]).toContain(`in b trace_id=${trace[0].traceId}`)
  })

  test("with no tracer, a worker makes no span and passes its caller's on", function* () {
    yield* serve(
      chain(() =>
        Effect.match(Effect.currentParentSpan, {
          onFailure: () => null,
          onSuccess: ({ _tag, sampled, spanId, traceId }) => [_tag, traceId, spanId, sampled]
        })
      )
    )
    const call = (traceparent) =>
      Effect.map(
        rawCall("a", `{"jsonrpc":"2.0","method":"a.go","id":1}`, { userProperties: { traceparent } }),
        ({ text }) => JSON.parse(text).result
      )
    expect(yield* call(`00-${TRACE}-00f067aa0ba902b7-00`)).toEqual(["ExternalSpan", TRACE, "00f067aa0ba902b7", false])
    expect(yield* call("nonsense")).toBe(null)
  })

  it("reads traceparent as the standard says", () => {
    const span = "00f067aa0ba902b7"
    for (const text of [`00-${TRACE}-${span}-01`, `01-${TRACE}-${span}-03-more`])
      expect(fromTraceparent(text)?.sampled).toBe(true)
    const invalid = [
      `ff-${TRACE}-${span}-01`,
      `00-${TRACE}-${span}-01-more`,
      `00-${"0".repeat(32)}-${span}-01`,
      `00-${TRACE}-${"0".repeat(16)}-01`
    ]
    for (const text of [...invalid, `00-${TRACE.toUpperCase()}-${span}-01`])
      expect(fromTraceparent(text)).toBeUndefined()
  })
})

describe("metrics", () => {
  const values = Effect.map(
    Metric.snapshot,
    (pairs) =>
      Object.fromEntries(
        pairs.filter(({ metricKey }) => metricKey.tags[0]?.value === "counted").map((
          { metricKey, metricState }
        ) => [
          [metricKey.name, ...metricKey.tags.slice(1).map(({ value }) => value)].join(" "),
          metricState.count ?? metricState.value
        ])
      )
  )

  test("count each method's calls, errors and running handlers, with one label for all unknown names", function* () {
    const Counted = Service.make("counted", { go: Method.call(anything), news: Method.notification() })
    const release = yield* Effect.makeLatch()
    const go = (how) => how === "wait" ? release.await : how === "die" ? Effect.die("boom") : Effect.void
    yield* serve(Worker.layer(Counted, { go, news: () => Effect.void }))
    yield* Client.notify("counted.news")
    yield* Client.fire("counted.go", "wait")
    for (const [method, params] of [["go"], ["go", "die"], ["x"], ["y"]])
      yield* Effect.ignore(Client.call(`counted.${method}`, params))
    const expected = {
      "bkpr_calls_total go": 3,
      "bkpr_errors_total go ServerError": 1,
      "bkpr_in_flight go": 1,
      "bkpr_duration_seconds go": 2,
      "bkpr_notifications_total news": 1,
      "bkpr_in_flight news": 0,
      "bkpr_duration_seconds news": 1,
      "bkpr_calls_total *": 2,
      "bkpr_errors_total * MethodNotFound": 2,
      "bkpr_in_flight *": 0,
      "bkpr_duration_seconds *": 2
    }
    yield* eventually(Effect.map(values, (all) => expect(all).toEqual(expected)))
    yield* release.open
    yield* eventually(Effect.map(values, (all) => all["bkpr_in_flight go"] === 0))
  })
})

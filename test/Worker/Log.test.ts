import { describe, expect } from "@effect/vitest"
import { Cause, Effect, Layer, Logger, Redacted } from "effect"
import { Bus, Client, Log, Worker } from "../../src/index.js"
import { serve, take } from "../support/buses.js"
import { Echo } from "../support/echo.js"
import { tester } from "../support/test.js"

const everyLevel = Effect.all([
  Effect.logFatal("1"),
  Log.alert("2"),
  Log.critical("3"),
  Effect.logError("4"),
  Effect.logWarning("5"),
  Log.notice("6"),
  Effect.logInfo("7"),
  Effect.logDebug("8"),
  Effect.logTrace("9")
])

const linesOf = (effect, options = {}) =>
  Effect.suspend(() => {
    const lines = []
    return Effect.as(
      Effect.provide(effect, Log.layer({ service: "shop", write: (line) => lines.push(line), ...options })),
      lines
    )
  })

const test = tester({ layer: Bus.layerMemory, onTestClock: true })

describe("the logger", () => {
  test("writes all nine levels, and publishes them to log/LEVEL/NAME", function* (logs) {
    const { messages } = yield* (yield* Bus.Bus).subscribe("log/#")
    const labels = ["fatal", "alert", "critical", "error", "warning", "notice", "info", "debug", "trace"]
    expect(yield* linesOf(everyLevel, { level: "trace" }))
      .toEqual(
        labels.map((label, index) => `1970-01-01T00:00:00.000Z ${label.padEnd(8)} shop[${process.pid}] ${index + 1}`)
      )
    expect(
      (yield* take(messages, 9)).map((
        { text, topic }
      ) => [topic, JSON.parse(text).method, JSON.parse(text).params.level])
    )
      .toEqual(labels.map((label, index) => [`log/${index + 1}/shop`, label, index + 1]))
    expect(logs.filter((line) => line === "1")).toEqual([])
  })

  test("leaves out what is less grave than its level", function* () {
    const lastOf = (level) =>
      Effect.map(linesOf(everyLevel, { level }), (lines) => lines.map((line) => line.at(-1)).join(""))
    expect(yield* Effect.forEach(["fatal", "alert", "critical", "error", "notice", undefined], lastOf))
      .toEqual(["1", "12", "123", "1234", "123456", "1234567"])
  })

  test("keeps a message from forging a line, steering a terminal or a topic, or showing a secret", function* () {
    const { messages } = yield* (yield* Bus.Bus).subscribe("log/#")
    const entry = Effect.log("one\n2026 fatal \u001b[2J\u009b", { key: Redacted.make("s3cret") }).pipe(
      Effect.annotateLogs("user", "a b")
    )
    const [line] = yield* linesOf(entry, { service: "a/#\u0007" })
    expect(line).toMatch(/ a\/#\\u0007\[\d+\] one user="a b"\n {4}2026 fatal \\u001b\[2J\\u009b {"key":"<redacted>"}$/)
    expect((yield* take(messages, 1))[0].topic).toBe("log/7/a-")
    const [json] = yield* linesOf(entry, { format: "json" })
    expect(json).toMatch(/^[ -~]+$/)
    expect(JSON.parse(json)).toMatchObject({
      level: "info",
      message: expect.stringContaining("\n2026"),
      annotations: { user: "a b" }
    })
  })

  test("shows an error's stack, and cuts a huge message short", function* () {
    const [stack, huge] = yield* linesOf(Effect.all([Effect.logError(new Error("boom")), Effect.log("x".repeat(1e6))]))
    expect(stack).toMatch(/Error: boom\n\s+at .*Log\.test/)
    expect(huge.length).toBeLessThan(33_000)
  })

  test("shows the fields of any value, also those that JSON cannot hold", function* () {
    const shared = { n: NaN }
    const loop = { name: "loop", shared, again: shared }
    loop.self = loop
    const unreadable = Object.defineProperty({ b: 1 }, "a", { enumerable: true, get: () => JSON.parse("") })
    const cases = [
      [{ id: 7n, user: "ann" }, `{"id":7n,"user":"ann"}`],
      [loop, `{"name":"loop","shared":{"n":NaN},"again":{"n":NaN},"self":[Circular]}`],
      [{ map: new Map([["a", 1n]]), set: new Set([1]) }, `{"map":Map[["a",1n]],"set":Set[1]}`],
      [{ error: new RangeError("far") }, `{"error":{"name":"RangeError","message":"far"}}`],
      [Object.assign(Object.create(null), { id: 1n, key: Redacted.make("s3cret") }), `{"id":1n,"key":"<redacted>"}`],
      [{ run() {}, tag: Symbol("a") }, `{"run":[Function run],"tag":Symbol(a)}`],
      [{ at: new Date(0), no: undefined }, `{"at":"1970-01-01T00:00:00.000Z"}`],
      [unreadable, `{"b":1,"a":[Unreadable]}`]
    ]
    const lines = yield* linesOf(Effect.forEach(cases, ([value]) => Effect.log("row", value)), { format: "json" })
    expect(lines.map((line) => JSON.parse(line).message)).toEqual(cases.map(([, text]) => `row ${text}`))
    const logged = Effect.annotateLogs(Effect.logError("failed", Cause.die({ id: 7n })), "row", { id: 8n })
    expect(JSON.parse((yield* linesOf(logged, { format: "json" }))[0]))
      .toMatchObject({ message: `failed\nError: {"id":7n}`, annotations: { row: `{"id":8n}` } })
  })

  test("is replaced by a worker's own", function* () {
    const own = []
    const worker = Worker.layer(Echo, { echo: () => Log.notice("mine"), again: Effect.succeed })
      .pipe(Layer.provide(Log.replace(Logger.make(({ message }) => own.push(...message)))))
    expect(yield* linesOf(Effect.zipRight(serve(worker), Client.call("test.echo.echo")))).toEqual([])
    expect(own).toEqual(["mine"])
  })
})

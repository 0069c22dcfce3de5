import { describe, expect, it } from "@effect/vitest"
import { Chunk, Effect, Fiber, Layer, Schema, Stream, TestClock } from "effect"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { brokers, everyDriver, rawCall, serve, start, take, withLogs } from "../support/buses.js"
import { range } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { tester } from "../support/test.js"

class Dry extends Schema.TaggedError<Dry>()("Dry", { after: Schema.Number }) {}

const Well = Service.make("well", {
  dates: Method.stream({ params: Schema.Number, item: Schema.DateFromNumber, error: Dry }),
  custom: Method.stream({ item: Schema.Union(Schema.Int, Schema.String) })
})

const worker = (custom = Stream.empty, options = {}) =>
  Worker.layer(Well, {
    dates: (count) =>
      Stream.fromIterable(range(Math.abs(count)).map((index) => new Date(index)))
        .pipe(Stream.concat(count < 0 ? Stream.fail(new Dry({ after: -count })) : Stream.empty)),
    custom: () => custom
  }, options)

const well = (custom?, options?) => Effect.zipRight(serve(worker(custom, options)), Client.make(Well))

/** The items that arrived, and the error behind them if there was one. */
const read = (stream, items = []) =>
  Effect.match(Stream.runForEach(stream, (item) => Effect.sync(() => items.push(item))), {
    onFailure: (error) => ({ items, error }),
    onSuccess: () => ({ items })
  })

describe.for(everyDriver)("streams on $name", ({ layer, skip }) => {
  const test = tester({ layer, skip })

  test("items arrive decoded and in order, then the end or a declared error", function* () {
    const client = yield* well()
    expect(yield* read(client.dates(0))).toEqual({ items: [] })
    expect((yield* read(client.dates(20_000))).items.map(Number)).toEqual(range(20_000))
    const { error, items } = yield* read(client.dates(-2))
    expect(items).toEqual([new Date(0), new Date(1)])
    expect(error).toBeInstanceOf(Dry)
  })

  test("a fast stream waits for a slow reader, and stops when the reader leaves", function* () {
    let produced = 0, isStopped = false
    const endless = Stream.repeatEffect(Effect.sync(() => produced++)).pipe(
      Stream.ensuring(Effect.sync(() => isStopped = true))
    )
    const client = yield* well(endless, { concurrency: 2 })
    let lead = 0
    yield* client.custom().pipe(
      Stream.take(300),
      // Each round trip lets the producer run as far ahead as it may.
      Stream.runForEach((item) =>
        Effect.map(Stream.runDrain(client.dates(0)), () => lead = Math.max(lead, produced - item))
      )
    )
    expect(lead).toBeGreaterThan(16)
    expect(lead).toBeLessThanOrEqual(34)
    yield* eventually(() => isStopped)
  })

  test("large items are bounded by their bytes", function* () {
    let produced = 0
    const client = yield* well(Stream.repeatEffect(Effect.sync(() => `${produced++} `.padEnd(600_000))))
    yield* Stream.runForEach(
      Stream.take(client.custom(), 10),
      (item) =>
        Effect.map(Stream.runDrain(client.dates(0)), () => expect(produced - parseInt(item)).toBeLessThanOrEqual(4))
    )
  })

  test("a crash, an unfit item and one too large end the stream with an error", function* () {
    const tails = { ServerError: Stream.die("boom"), MessageTooLarge: Stream.make("x".repeat(17 * 2 ** 20)) }
    for (const [tag, tail] of [...Object.entries(tails), ["ServerError", Stream.make(0.5)]]) {
      const outcome = yield* Effect.scoped(
        Effect.flatMap(well(Stream.concat(Stream.make(1), tail)), (client) => read(client.custom()))
      )
      expect(outcome).toMatchObject({ items: [1], error: { _tag: tag } })
    }
  })

  test("a stream that cannot start fails as a call would", function* () {
    const client = yield* Client.make(Well)
    expect((yield* read(client.dates(1))).error._tag).toBe("MethodNotAvailable")
    yield* start(Layer.provide(worker(), Authorization.layer(() => new RpcError.NotLoggedIn())))
    expect((yield* read(client.dates(1))).error._tag).toBe("NotLoggedIn")
  })

  test("a caller that knows no frames gets a list, and a list from such a worker is a stream", function* () {
    const served = yield* serve(worker())
    const { text } = yield* rawCall("well", `{"jsonrpc":"2.0","method":"well.dates","params":3,"id":1}`)
    expect(JSON.parse(text).result).toEqual([0, 1, 2])
    yield* served.close
    const Plain = Service.make("well", { dates: Method.call({ result: Schema.Array(Schema.Number) }) })
    yield* serve(Worker.layer(Plain, { dates: () => Effect.succeed([4, 5]) }))
    expect(yield* read((yield* Client.make(Well)).dates(2))).toEqual({ items: [new Date(4), new Date(5)] })
  })

  test("a stop ends an idle stream with an error, well within the grace period", function* (logs) {
    const served = yield* serve(worker(Stream.concat(Stream.make(1), Stream.never)))
    const items = []
    const reading = yield* Effect.fork(read((yield* Client.make(Well)).custom(), items))
    yield* eventually(() => items.length === 1)
    yield* served.close
    expect((yield* Fiber.join(reading)).error).toMatchObject({ _tag: "StreamBroken", data: "its worker is stopping" })
    expect(logs).toEqual([])
  })
})

describe.for(brokers)("a stream's faults on $name", ({ broker, skip }) => {
  /** The worker and the reader each sit behind a proxy. */
  const test = (name, custom, body) =>
    it.live.skipIf(skip)(name, () => withLogs(() => Effect.gen(function* () {
      const { port } = yield* broker()
      const [toWorker, toReader] = [yield* proxy(port), yield* proxy(port)]
      yield* Effect.provide(serve(worker(custom)), (yield* start(Bus.layer(toWorker.url))).context)
      const client = yield* Effect.provide(Client.make(Well), (yield* start(Bus.layer(toReader.url))).context)
      yield* Effect.gen(() => body({ client, toReader, toWorker }))
    })))

  for (const lost of [0, 2, 3]) {
    test(
      `the loss of frame ${lost} is an error, not a shorter stream`,
      Stream.rechunk(Stream.make(1, 2, 3), 1),
      function* ({ client, toReader }) {
        toReader.tamper = ({ packet }) =>
          packet.properties?.userProperties?._bkpr_frame === `${lost}` ? null : undefined
        const { error, items } = yield* read(client.custom())
        expect(items).toEqual([1, 2].slice(0, Math.max(lost - 1, 0)))
        expect(error).toMatchObject({ _tag: "StreamBroken", data: `expected frame ${lost}, and got ${lost + 1}` })
      }
    )
  }

  for (const [side, cause] of [
    ["toWorker", /its worker died|expected frame/],
    ["toReader", /connection to the bus was lost/]
  ]) {
    test(
      `a cut ${side === "toWorker" ? "worker" : "reader"} is an error at once`,
      Stream.concat(Stream.make(1), Stream.never),
      function* (sides) {
        const items = []
        const reading = yield* Effect.fork(read(sides.client.custom(), items))
        yield* eventually(() => items.length === 1)
        sides[side].cut()
        expect((yield* Fiber.join(reading)).error).toMatchObject({
          _tag: "StreamBroken",
          data: expect.stringMatching(cause)
        })
      }
    )
  }
})

describe("streams on TestClock", () => {
  const test = tester({ layer: Bus.layerMemory, onTestClock: true })

  test("a quiet stream outlives its timeout, kept up by heartbeats", function* () {
    const client = yield* well(Stream.fromEffect(Effect.as(Effect.sleep("2 minutes"), 1)))
    const reading = yield* Effect.fork(Stream.runCollect(client.custom(undefined, { timeout: "1 second" })))
    yield* TestClock.adjust("2 minutes")
    expect(Chunk.toArray(yield* Fiber.join(reading))).toEqual([1])
  })

  test("a producer whose reader has gone silent is stopped", function* () {
    let isStopped = false
    yield* serve(worker(Stream.ensuring(Stream.never, Effect.sync(() => isStopped = true))))
    yield* rawCall("well", `{"jsonrpc":"2.0","method":"well.custom","id":1}`, {
      userProperties: { _bkpr_stream: "1" }
    })
    yield* TestClock.adjust("19 seconds")
    expect(isStopped).toBe(false)
    yield* TestClock.adjust("2 seconds")
    expect(isStopped).toBe(true)
  })

  test("a reader whose worker has gone silent gets an error", function* () {
    const bus = yield* Bus.Bus
    const { messages } = yield* bus.subscribe("req/backend/well")
    const reading = yield* Effect.fork(read((yield* Client.make(Well)).custom()))
    const [{ responseTopic }] = yield* take(messages, 1)
    yield* bus.publish(responseTopic, `{"jsonrpc":"2.0","id":1,"result":[1]}`, {
      userProperties: { _bkpr_frame: "0" }
    })
    yield* TestClock.adjust("21 seconds")
    expect(yield* Fiber.join(reading)).toMatchObject({ items: [1], error: { data: "its worker has gone silent" } })
  })
})

import { describe, expect } from "@effect/vitest"
import { Effect, Layer, Schema, Stream } from "effect"
import { connectAsync } from "mqtt"
import { deflateSync } from "node:zlib"
import { Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { embedded, serve, start } from "../support/buses.js"
import { mosquitto } from "../support/mosquitto.js"
import { test } from "../support/test.js"
import { lacks } from "../support/tools.js"

/** A worker of another kind, which answers each call with what `respond` makes of its id and params. */
const foreignWorker = (url, respond) =>
  Effect.acquireRelease(Effect.promise(async () => {
    const client = await connectAsync(url, { protocolVersion: 5 })
    client.on("message", (_, payload, { properties }) => {
      const { id, params } = JSON.parse(payload)
      client.publish(properties.responseTopic, respond(id, params))
    })
    await client.subscribeAsync("req/backend/foreign")
    return client
  }), (client) => Effect.promise(() => client.endAsync(true)))

const tagsOf = (url, responses) =>
  Effect.gen(function* () {
    yield* foreignWorker(url, (id, index) => responses[index](id))
    const call = (_, index) => Effect.map(Effect.flip(Client.call("foreign.get", index)), ({ _tag }) => _tag)
    return yield* Effect.provide(Effect.forEach(responses, call), Bus.layer(url))
  })

const large = `"result":{"text":"${"x".repeat(17 * 1024 * 1024)}","id":999}`

describe("a response that cannot be read fails its call at once", () => {
  test("where it inflates past the limit, wherever its id stands", function* () {
    expect(yield* tagsOf((yield* embedded()).url, [
      (id) => deflateSync(`{"jsonrpc":"2.0","id":${id},${large}}`),
      (id) => deflateSync(`{${large},"jsonrpc":"2.0","id":${id}}`),
      (id) => deflateSync(`{${large}, "id": "${id}", "jsonrpc": "2.0"}\n`)
    ])).toEqual(Array(3).fill("MessageTooLarge"))
  })

  test("where it is over the limit as it comes", function* () {
    expect(yield* tagsOf((yield* mosquitto()).url, [(id) => `{"id":${id},${large}}`])).toEqual(["MessageTooLarge"])
  }, { skip: lacks("mosquitto") })

  test("where it is not JSON, not UTF-8, or corrupt", function* () {
    const text = Array.from({ length: 50_000 }, (_, index) => index).join()
    expect(yield* tagsOf((yield* embedded()).url, [
      (id) => `{"jsonrpc":"2.0","id":${id},"result":NaN}`,
      (id) => Buffer.from(`{"id":${id},"result":"caf\xe9"}`, "latin1"),
      (id) => deflateSync(`{"id":${id},"result":"${text}"}`).subarray(0, -100)
    ])).toEqual(Array(3).fill("InvalidResponse"))
  })
})

test("a stream is whole where routers drop the properties of its frames, and reorder them", function* () {
  const Counter = Service.make("counter", { count: Method.stream({ item: Schema.Int }) })
  const [backend, frontend] = [yield* embedded(), yield* embedded()]
  const count = () => Stream.rechunk(Stream.range(1, 5), 1)
  yield* serve(Layer.provide(Worker.layer(Counter, { count }), Bus.layer(backend.url)))
  const open = ({ url }) => Effect.flatMap(start(Bus.layer(url)), ({ context }) => Effect.provide(Bus.Bus, context))
  const [back, front] = [yield* open(backend), yield* open(frontend)]

  // A router of release 0.1.0 takes the request, and one of Perl's the frames.
  const requests = yield* front.subscribe("req/+")
  const responses = yield* back.subscribe("res/frontend-1")
  yield* Effect.forkScoped(Stream.runForEach(requests.messages, ({ payload, responseTopic, userProperties }) =>
    Effect.gen(function* () {
      const options = { responseTopic: "res/frontend-1", userProperties: { ...userProperties, addr: responseTopic } }
      yield* back.publish(userProperties.fwd_to, payload, options)
      const frames = yield* Stream.runCollect(Stream.take(responses.messages, 7))
      for (const frame of order([...frames])) yield* front.publish(responseTopic, frame.payload)
    })))

  let order
  const { context } = yield* start(Bus.layer({ url: frontend.url, id: "frontend", forwardTo: "backend" }))
  const counter = yield* Effect.provide(Client.make(Counter), context)
  for (order of [(frames) => frames, (frames) => frames.reverse()]) {
    expect([...yield* Stream.runCollect(counter.count())]).toEqual([1, 2, 3, 4, 5])
  }
})

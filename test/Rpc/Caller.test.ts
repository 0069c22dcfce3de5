import { describe, expect } from "@effect/vitest"
import { Chunk, Effect, Fiber, Schema, Stream, TestClock } from "effect"
import { currentConnection } from "../../src/Bus/Driver.js"
import { Bus, Client, Method, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { embedded, serve, start } from "../support/buses.js"
import { Echo, echoClient, echoWorker, range } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"

const Counter = Service.make("counter", { count: Method.stream({ item: Schema.Int }) })

const sent = (between, cmd) => between.hops.filter(({ packet, toBroker }) => toBroker && packet.cmd === cmd).length
const dropping = (cmd) => ({ packet }) => packet.cmd === cmd ? null : undefined

/** A bus behind a proxy, on which no client has been made yet. */
const fresh = Effect.gen(function* () {
  const { port } = yield* embedded()
  const between = yield* proxy(port)
  return { between, ...yield* start(Bus.layer({ url: between.url, keepAlive: 0 })) }
})

describe("the first client of a bus", () => {
  test("can be interrupted, and later clients still get each message once", function* () {
    const { context } = yield* fresh
    yield* Effect.provide(serve(Worker.layer(Counter, { count: () => Stream.make(1, 2, 3) })), context)
    const making = yield* Effect.fork(Effect.provide(Client.make(Counter), context))
    yield* Effect.yieldNow()
    yield* Fiber.interrupt(making)
    const counter = yield* Effect.provide(Client.make(Counter), context)
    expect(Chunk.toArray(yield* Stream.runCollect(counter.count()))).toEqual([1, 2, 3])
  })

  test("shares its wait for a silent broker with the clients behind it, and the next one tries again", function* () {
    const { between, context } = yield* fresh
    between.tamper = dropping("suback")
    const make = Effect.provide(Client.make(Echo), context)
    const making = yield* Effect.forEach(range(3), () => Effect.fork(Effect.flip(make)))
    yield* TestClock.adjust("30 seconds")
    between.tamper = () => {}
    expect((yield* Fiber.joinAll(making)).map(({ reason }) => reason)).toEqual(range(3).map(() => "Unreachable"))
    yield* make
  }, { onTestClock: true })

  test("fails as closed when the bus closes before the broker has answered", function* () {
    const { between, close, context } = yield* fresh
    between.tamper = dropping("suback")
    const making = yield* Effect.fork(Effect.flip(Effect.provide(Client.make(Echo), context)))
    yield* eventually(() => sent(between, "subscribe") === 1)
    yield* close
    expect((yield* Fiber.join(making)).reason).toBe("Closed")
  })
})

describe("a client", () => {
  test("fails a call that is made while its bus is closing", function* () {
    const { port, url } = yield* embedded()
    yield* echoWorker(url)
    const between = yield* proxy(port)
    const client = yield* echoClient(between.url)
    // An unconfirmed message keeps the connection up for a moment after the inbox has gone.
    between.tamper = dropping("puback")
    yield* Effect.fork(client.bus.publish("t", "", { qos: 1 }))
    yield* eventually(() => sent(between, "publish") === 1)
    const { messageId } = between.hops.find(({ packet }) => packet.cmd === "publish").packet
    between.tamper = ({ packet }) => packet.messageId === messageId ? null : undefined
    yield* Effect.fork(client.close)
    yield* eventually(() => sent(between, "unsubscribe") > 0)
    expect(yield* Effect.flip(Effect.timeout(client.echo(1), "20 seconds"))).toMatchObject({ reason: "Closed" })
  })

  test("gives up a fire-and-forget request at its own timeout while the broker is away", function* () {
    const { kill, url } = yield* embedded()
    const client = yield* echoClient(url)
    const connection = yield* Effect.provide(currentConnection, client.context)
    yield* kill
    yield* eventually(() => !connection.isOnline)
    const error = yield* Effect.flip(client.echo.fire(1, { timeout: "50 millis" }))
    expect(error).toMatchObject({ reason: "Unreachable", message: expect.stringContaining("within 50 ms") })
    expect(connection.backlog).toBe(0)
  })
})

// The capture is traffic recorded from a Beekeeper 0.10 pool. Lines are named here by their number in it.
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Schema } from "effect"
import { execFile } from "node:child_process"
import { readFileSync } from "node:fs"
import { promisify } from "node:util"
import { inflateSync } from "node:zlib"
import { Authorization, Bus, Client, Log, Method, RpcError, Service, Worker } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { brokers, embedded, on, start, take, withLogs } from "../support/buses.js"
import { anything, echoWorker } from "../support/echo.js"
import { proxy } from "../support/proxy.js"
import { lacks } from "../support/tools.js"

const capture = readFileSync(new URL("../fixtures/wire-capture.jsonl", import.meta.url), "utf8").trim().split("\n")
  .map((text) => JSON.parse(text))
  .map((entry) => ({
    ...entry,
    payload: Buffer.from(entry.payload ?? entry.payloadBase64, "payload" in entry ? "utf8" : "base64")
  }))
const line = (number) => capture[number - 1]

/** Leaves out what must differ: client ids, lanes, the order of keys, and our own `_bkpr` properties. */
const shape = ({ payload, qos, responseTopic, topic, userProperties = {} }) => {
  const anonymous = (text) => text?.replace(/^priv\/[A-Za-z0-9]{22}$/, "priv/ID").replace(/-[12]$/, "-N")
  const isDeflated = payload[0] === 0x78
  return {
    topic: anonymous(topic),
    qos,
    responseTopic: anonymous(responseTopic),
    userProperties: Object.fromEntries(Object.entries(userProperties).filter(([name]) => !name.startsWith("_bkpr"))),
    isDeflated,
    payload: JSON.parse(isDeflated ? inflateSync(payload) : payload)
  }
}

const Cart = Service.make("shop.cart", {
  echo: Method.call(anything),
  crash: Method.call(),
  refuse: Method.call(),
  secret: Method.call(),
  big: Method.call({ result: Schema.String, deflate: true }),
  push: Method.call({ result: Schema.String }),
  emptied: Method.notification(anything),
  changed: Method.notification(anything),
  sale: Method.notification(anything)
})

const worker = Worker.layer(
  Cart,
  Effect.map(Client.make(Cart), (cart) => ({
    echo: Effect.succeed,
    crash: () => Effect.die("boom"),
    refuse: () => new RpcError.ApplicationError({ code: 42, message: "Out of stock", data: { sku: "A1" } }),
    secret: () => Effect.void,
    big: () => Effect.succeed(shape(line(26)).payload.result),
    push: (_, { auth }) =>
      Effect.all([
        cart.changed({ n: 1 }, { address: "frontend.user-7" }),
        cart.sale({ off: 10 }, { address: "frontend" })
      ])
        .pipe(Effect.as(Redacted.value(auth.value))),
    emptied: (_, { method }) => Effect.logWarning(`got ${method}`)
  }))
).pipe(
  Layer.provide(
    Authorization.layer(({ method }) => method.endsWith("secret") ? new RpcError.NotAuthorized() : Effect.void)
  ),
  Layer.provide(Log.layer({ service: "shop", pool: "shop", write: () => {} }))
)

/** Gives the test a bus whose publishes are recorded, and a way to play a captured line as Perl's side. */
const test = (name, options, body) =>
  it.live(name, () => withLogs(() => Effect.gen(function* () {
    const { port, url } = yield* embedded()
    const between = yield* proxy(port)
    const perl = yield* Effect.provide(Bus.Bus, (yield* start(Bus.layer(url))).context)
    const play = ({ payload, topic, ...rest }, to = topic) => perl.publish(to, payload, rest)
    let read = 0
    const published = () =>
      between.hops.filter(({ packet, toBroker }) =>
        toBroker && packet.cmd === "publish" && !packet.topic.includes("_bkpr")
      )
    const sent = (count) =>
      Effect.map(
        eventually(() => published().length >= read + count),
        () => published().slice(read, read += count).map(({ packet }) => shape({ ...packet, ...packet.properties }))
      )
    yield* on(
      Bus.layer({ url: between.url, id: "backend-1", role: "backend", ...options }),
      () => body({ between, perl, play, sent })
    )
  })))

describe("against Perl's traffic", () => {
  test("our client sends what Perl's does, and reads what Perl's worker answers", {}, function* ({ perl, play, sent }) {
    const { messages } = yield* perl.subscribe("$share/BKPR/req/backend/shop/cart")
    const exchanges = [
      [6, 7, { right: { name: "Zoë ☃" } }],
      [8, 9, { right: [1, 2] }],
      [10, 11, { right: "text" }],
      [12, 13, { right: null }],
      [14, 16, { left: { _tag: "ServerError", code: -32000, title: "Server error", data: null } }],
      [17, 18, { left: { _tag: "ApplicationError", code: 42, message: "Out of stock", data: { sku: "A1" } } }],
      [19, 21, { left: { _tag: "NotAuthorized", code: -403 } }],
      [22, 24, { left: { _tag: "MethodNotFound", code: -32601 } }],
      [25, 26, { right: shape(line(26)).payload.result }]
    ]
    for (const [request, response, outcome] of exchanges) {
      const { method, params } = shape(line(request)).payload
      const call = yield* Effect.fork(Effect.either(Client.call(method, params ?? undefined)))
      yield* play(line(response), (yield* take(messages, 1))[0].responseTopic)
      expect(yield* sent(1)).toEqual([shape(line(request))])
      expect(yield* Fiber.join(call)).toMatchObject(outcome)
    }
    const cart = yield* Client.make(Cart)
    yield* Client.withAuth(Effect.all([cart.echo.fire(1), cart.emptied({ id: 3 })]), Redacted.make("token-1"))
    expect(yield* sent(2)).toEqual([shape(line(27)), shape(line(28))])
  })

  test(
    "a client on a frontend sends through the routers",
    { role: "frontend", forwardTo: "backend" },
    function* ({ sent }) {
      yield* Effect.ignore(Client.call("shop.cart.login"))
      expect(yield* sent(1)).toEqual([shape(line(30))])
    }
  )

  test("our worker answers and logs as Perl's does", {}, function* ({ play, sent }) {
    yield* start(worker)
    const answers = {
      6: [7],
      8: [9],
      10: [11],
      12: [13],
      14: [15, 16],
      17: [18],
      19: [20, 21],
      22: [23, 24],
      25: [26],
      27: [],
      28: [29],
      38: [39, 40, 44]
    }
    for (const [request, expected] of Object.entries(answers)) {
      yield* play(line(request))
      // Log entries, notifications and responses leave by different connections, in no fixed order.
      expect(yield* sent(expected.length)).toEqual(expect.arrayContaining(expected.map((number) => {
        const message = shape(line(number))
        if (!message.topic.startsWith("log/")) return message
        const { level, message: text } = message.payload.params
        const own = {
          level: Number(level),
          host: expect.any(String),
          pid: process.pid,
          tstamp: expect.closeTo(Date.now() / 1000, -3)
        }
        Object.assign(message.payload.params, own, {
          message: expect.stringContaining(text.match(/boom|shop\.cart\.\w+/)[0])
        })
        return message
      })))
    }
  })

  test("connections and subscriptions are as the protocol says", {}, function* ({ between }) {
    yield* start(worker)
    const packets = (cmd) => between.hops.map(({ packet }) => packet).filter((packet) => packet.cmd === cmd)
    for (const connect of packets("connect")) {
      expect(connect).toMatchObject({
        protocolVersion: 5,
        clean: true,
        clientId: expect.stringMatching(/^[A-Za-z0-9]{22}$/)
      })
      expect(Object.keys(connect.properties)).toEqual(["receiveMaximum"])
    }
    expect(
      packets("subscribe").map(({ subscriptions: [{ qos, topic }] }) => `${topic} ${qos}`).filter((text) =>
        !text.includes("_bkpr")
      )
    )
      .toEqual([
        `priv/${packets("connect")[0].clientId} 0`,
        "msg/backend/shop/cart/emptied 0",
        "$share/BKPR/req/backend/shop/cart 1"
      ])
  })
})

describe.for(brokers)("mosquitto_rr on $name", ({ broker, skip }) => {
  it.live.skipIf(skip || lacks("mosquitto_rr"))(
    "calls one of our workers",
    () =>
      withLogs(() => Effect.gen(function* () {
        const { port, url } = yield* broker()
        yield* echoWorker(url)
        const request = `{"jsonrpc":"2.0","method":"test.echo.echo","params":"Zoë","id":"a"}`
        const flags = `-h 127.0.0.1 -p ${port} -V 5 -i rr -t req/backend/test/echo -e priv/rr -W 40 -m ${request}`
        const { stdout } = yield* Effect.promise(() => promisify(execFile)("mosquitto_rr", flags.split(" ")))
        expect(JSON.parse(stdout)).toEqual({ jsonrpc: "2.0", id: "a", result: "Zoë" })
      }))
  )
})

import { describe, expect } from "@effect/vitest"
import { Chunk, Duration, Effect, Fiber, Layer, Metric, Option, Redacted, Stream, Tracer } from "effect"
import { Authorization, Bus, Client, Method, Service, Worker } from "../../../../src/index.js"
import { eventually } from "../../../support/basics.js"
import { embedded, serve, start, take } from "../../../support/buses.js"
import {
  App,
  appWorker,
  backendBus,
  client,
  clientLogin,
  embeddedFrontend,
  kinds,
  range,
  relay,
  router,
  routerLogin,
  site,
  tagOf
} from "../../../support/routing.js"
import { tester } from "../../../support/test.js"

// A router that stands still for 1.5 s loses its lease, and its peers take it for gone.
const test = tester({ onPausingClock: true })

describe.for(kinds)("routers on $name", (kind) => {
  const test = tester({ skip: kind.skip, onPausingClock: true })

  test("put on the wire what Beekeeper's own clients and workers expect", function* () {
    const { frontend, worker } = yield* site(kind)
    const { context } = yield* start(Bus.layer(clientLogin(frontend.wsUrl)))
    const bus = yield* Effect.provide(Bus.Bus, context)
    const id = Redacted.value(bus.clientId)
    const inbox = (yield* bus.subscribe(`priv/${id}`)).messages
    const broadcasts = (yield* bus.subscribe("msg/frontend/app/#")).messages
    const requests = (yield* worker.bus.subscribe("req/backend/app")).messages
    const changes = (yield* worker.bus.subscribe("msg/backend/_sync/router/set")).messages
    const send = (number, payload) =>
      bus.publish(`req/backend-${number}`, payload, {
        responseTopic: `priv/${id}`,
        userProperties: { fwd_to: "req/backend/app" }
      })
    const addr = `priv/${id}@frontend-1`

    const login = `{"id":1,"params":"user-7","method":"app.login","jsonrpc":"2.0"}`
    yield* send(2, login)
    const [first] = yield* take(requests, 1)
    expect(first).toMatchObject({ text: login, qos: 1, responseTopic: "res/frontend-1-2", expiry: undefined })
    expect(first.userProperties).toEqual({ addr, clid: id })
    const [reply] = yield* take(inbox, 1)
    expect([JSON.parse(reply.text), reply.userProperties]).toEqual([{ jsonrpc: "2.0", id: 1, result: null }, {}])
    const [change] = yield* take(changes, 1)
    expect(JSON.parse(change.text).slice(0, 3)).toEqual([id, ["user-7", addr, "token-user-7"], expect.any(Number)])

    yield* send(1, `{"method":"app.echo","params":1,"jsonrpc":"2.0"}`)
    const [second] = yield* take(requests, 1)
    expect(second.responseTopic).toBe("res/frontend-1-1")
    expect(second.userProperties).toEqual({ addr, clid: id, auth: "token-user-7" })

    for (const [address, messages, topic] of [
      ["frontend.user-7", inbox, `priv/${id}`],
      ["frontend", broadcasts, "msg/frontend/app/news"]
    ]) {
      yield* Client.withAuth(worker.app.news(address, { address }), Redacted.make("stays behind"))
      const [message] = yield* take(messages, 1)
      expect([message.topic, JSON.parse(message.text).params, message.userProperties]).toEqual([topic, address, {}])
    }
  })

  test("carry calls, deadlines, cancellations and ordered streams, several at once", function* () {
    const { client, worker } = yield* site(kind, {}, 3)
    const [{ app, run }, other] = [yield* client, yield* client]
    expect(yield* Effect.forEach(range(300), (n) => app.echo(n), { concurrency: 50 })).toEqual(range(300))
    expect(yield* tagOf(run(Client.call("nobody.there")))).toBe("MethodNotAvailable")
    expect(Chunk.toArray(yield* Stream.runCollect(app.count(1000)))).toEqual(range(1000).map((n) => n + 1))

    const { messages } = yield* worker.bus.subscribe("req/backend/app")
    const call = yield* Effect.fork(other.app.wait("theirs", { timeout: "50 seconds" }))
    const [request] = yield* take(messages, 1)
    expect(request.userProperties).toMatchObject({ _bkpr_ttl: "50000", _bkpr_nack: "1" })
    expect(Duration.toSeconds(request.expiry)).toBeGreaterThan(3600)
    const cancelled = yield* Effect.fork(app.wait("mine"))
    yield* eventually(() => worker.events.length === 2)

    // A cancellation of the other's call, by its id and its address, ahead of the honest one.
    const { bus, id } = yield* client
    const forged = { responseTopic: `priv/${id}`, userProperties: { addr: `priv/${other.id}@frontend-1` }, qos: 1 }
    for (let round = 0; round < 3; round++) yield* bus.publish("req/backend/_bkpr/control/app", `{"id":1}`, forged)
    yield* Fiber.interrupt(cancelled)
    yield* eventually(() => worker.events.includes("interrupted mine"))
    yield* worker.latch.open
    expect(yield* Fiber.join(call)).toBe("theirs")
  })

  test("send each frontend one death notice for a worker, whose idempotent calls run again", function* () {
    const { backend, client, worker } = yield* site(kind, { expose: ["app"] }, 2)
    yield* worker.close
    const link = yield* relay(backend.url)
    const doomed = yield* appWorker(backendBus(link.url))
    const { app, bus } = yield* client
    const deaths = (yield* bus.subscribe("msg/frontend/_bkpr/dead/+")).messages
    const call = yield* Effect.fork(app.retried("again"))
    yield* eventually(() => doomed.events.length === 1)
    const heir = yield* appWorker(backendBus(backend.url))
    yield* heir.latch.open
    yield* heir.bus.publish("msg/backend/_bkpr/dead/hidden", "unreachable", { qos: 1 })
    yield* link.cut
    expect(yield* Fiber.join(call)).toBe("again")
    yield* heir.bus.publish("msg/backend/_bkpr/dead/app", "the next")
    const heard = yield* take(deaths, 2)
    expect(heard.map(({ topic }) => topic)).toEqual(["msg/frontend/_bkpr/dead/app", "msg/frontend/_bkpr/dead/app"])
    expect(heard.filter(({ text }) => text === "the next")).toHaveLength(1)
    yield* Effect.zipRight(doomed.latch.open, link.restore)
    yield* doomed.close
  })
})

describe("a router", () => {
  test("passes on a broker's notice of a drop, without the request's authentication data", function* () {
    const [backend, frontend] = [yield* embedded({}, { orphanTimeout: 0 }), yield* embeddedFrontend()]
    const link = yield* relay(backend.url)
    const worker = yield* appWorker(backendBus(link.url))
    yield* router(backendBus(backend.url), { frontends: [routerLogin(frontend.url)] })
    const { app, connection, id } = yield* client(frontend.url)
    yield* app.login("ann")
    const heard = []
    yield* connection.subscribe(`priv/${id}`, { qos: 0 }, { onMessage: (message) => heard.push(message) })
    const call = yield* Effect.fork(tagOf(app.wait("lost")))
    yield* eventually(() => worker.events.length === 1)
    yield* link.cut
    expect(yield* Fiber.join(call)).toBe("MethodNotAvailable")
    expect(heard.map(({ userProperties }) => Object.fromEntries(userProperties))).toEqual([
      { _bkpr_nack: "2", _bkpr_dropped: "unserved" }
    ])
    yield* Effect.zipRight(worker.latch.open, link.restore)
  })

  test("answers for a response that is over the frontend's limit", function* () {
    const [backend, frontend] = [yield* embedded(), yield* embeddedFrontend(undefined, { maxPacketSize: 4096 })]
    const Big = Service.make("big", { get: App.methods.echo })
    yield* serve(Layer.provide(
      Worker.layer(Big, { get: (size) => Effect.succeed("x".repeat(size)) }),
      Bus.layer(backendBus(backend.url))
    ))
    yield* router(backendBus(backend.url), { frontends: [routerLogin(frontend.url)] })
    const { run } = yield* client(frontend.url)
    expect(yield* tagOf(run(Client.call("big.get", 5000)))).toBe("MessageTooLarge")
    expect(yield* run(Client.call("big.get", 2))).toBe("xx")
  })

  test("counts what it forwards and refuses in the worker's metrics", function* () {
    const total = (name, error?) =>
      Effect.map(
        Metric.snapshot,
        (pairs) =>
          pairs.find(({ metricKey: { name: found, tags } }) =>
            found === name && tags.some(({ value }) => value === "forward") && tags[2]?.value === error
          )?.metricState.count ?? 0
      )
    const counts = Effect.all([total("bkpr_calls_total"), total("bkpr_errors_total", "MethodNotAvailable")])
    const { app, run } = yield* (yield* site()).client
    const before = yield* counts
    yield* app.echo(1)
    yield* Effect.flip(run(Client.call("nobody.there")))
    expect(yield* counts).toEqual([before[0] + 2, before[1] + 1])
  })

  test("records how long it held each request and notification, and none as still in flight", function* () {
    const read = (method) =>
      Effect.map(Metric.snapshot, (pairs) => {
        const stateOf = (name) =>
          pairs.find(({ metricKey }) => metricKey.name === name && metricKey.tags[1]?.value === method)?.metricState
        const { count = 0, sum = 0 } = stateOf("bkpr_duration_seconds") ?? {}
        const taken = stateOf(method === "notify" ? "bkpr_notifications_total" : "bkpr_calls_total")?.count ?? 0
        return { count, sum, taken, inFlight: stateOf("bkpr_in_flight")?.value ?? 0 }
      })
    const { client, worker } = yield* site()
    const { app, news } = yield* client
    const notify = Effect.zipRight(worker.app.news(1, { address: "frontend" }), eventually(() => news.pop() === 1))
    for (const [method, act] of [["forward", app.echo(1)], ["notify", notify]]) {
      const [before, startedAt] = [yield* read(method), performance.now()]
      yield* Effect.repeatN(act, 2)
      const after = yield* eventually(Effect.tap(read(method), ({ count }) => expect(count).toBe(before.count + 3)))
      expect([after.taken - before.taken, after.inFlight]).toEqual([3, before.inFlight])
      expect(after.sum - before.sum).toBeGreaterThan(0)
      expect(after.sum - before.sum).toBeLessThanOrEqual((performance.now() - startedAt) / 1000)
    }
  }, { onPausingClock: false })

  test("lets a stream wait for a frame that another overtook, and breaks it where one is lost", function* () {
    const { client, worker } = yield* site()
    const Feed = Service.make("feed", { read: App.methods.count })
    const { messages } = yield* worker.bus.subscribe("req/backend/feed")
    const feed = yield* (yield* client).run(Client.make(Feed))
    const items = []
    const reading = yield* Effect.fork(tagOf(Stream.runForEach(feed.read(0), (n) => Effect.sync(() => items.push(n)))))
    const [{ responseTopic, userProperties: { addr } }] = yield* take(messages, 1)
    for (const frame of [1, 0, 3, 2, 5]) {
      const userProperties = { addr, _bkpr_frame: `${frame}`, ...frame === 5 && { _bkpr_end: "1" } }
      yield* worker.bus.publish(responseTopic, `{"jsonrpc":"2.0","id":1,"result":[${frame}]}`, { userProperties })
    }
    expect([yield* Fiber.join(reading), items]).toEqual(["StreamBroken", [0, 1, 2, 3]])
  })

  for (const isTraced of [true, false]) {
    test(`joins browser, ${isTraced ? "router, " : ""}A and B in one trace with the right parents`, function* () {
      const spans = []
      const native = yield* Effect.tracer
      const traced = (place) =>
        Effect.withTracer(Tracer.make({
          context: native.context,
          span: (...args) => spans[spans.push(Object.assign(native.span(...args), { place })) - 1]
        }))
      const { addRouter, backend, client } = yield* site(kinds[0], {}, 0)
      yield* isTraced ? traced("router")(addRouter()) : addRouter()
      const [A, B] = ["a", "b"].map((name) => Service.make(name, { run: Method.call() }))
      const worker = (service, run) =>
        traced(service.name)(start(
          Worker.layer(service, { run }).pipe(
            Layer.provide([Authorization.allowAll, Bus.layer(backendBus(backend.url))])
          )
        ))
      yield* worker(B, () => Effect.void)
      yield* worker(A, () => Effect.asVoid(Effect.orDie(Client.call("b.run"))))
      yield* traced("browser")((yield* client).run(Client.call("a.run")))

      expect(spans.map(({ name, place }) => `${place}: ${name}`)).toEqual(
        ["browser: a.run", ...isTraced ? ["router: router.forward"] : [], "a: a.run", "a: b.run", "b: b.run"]
      )
      expect(new Set(spans.map(({ traceId }) => traceId)).size).toBe(1)
      expect(spans.slice(1).map(({ parent }) => Option.getOrThrow(parent).spanId))
        .toEqual(spans.slice(0, -1).map(({ spanId }) => spanId))
      yield* eventually(() => spans.every(({ status }) => status._tag === "Ended"))
    })
  }
})

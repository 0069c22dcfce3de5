import { describe, expect } from "@effect/vitest"
import { Effect, Layer, Metric, Redacted, Schema } from "effect"
import { Authorization, Bus, Client, Method, RpcError, Service, Worker } from "../../src/index.js"
import { PING } from "../../src/Rpc/Transport/Bus/WireProtocol.js"
import { CurrentWorker } from "../../src/Worker/Serving/WorkerRuntime.js"
import { eventually } from "../support/basics.js"
import { brokers, embedded, start, take } from "../support/buses.js"
import { mosquitto } from "../support/mosquitto.js"
import { perlWorker } from "../support/perl/services.js"
import { proxy } from "../support/proxy.js"
import { test } from "../support/test.js"
import { lacks } from "../support/tools.js"

/** A worker whose calls last until the test ends, unless it is given a handler. */
const worker = (name: string, bus: string | Bus.Options, { concurrency = 64, refuses = false, handler = null } = {}) =>
  Effect.gen(function* () {
    const seen = { checks: 0, calls: 0 }
    const ended = yield* Effect.makeLatch()
    let host
    const handlers = Effect.map(CurrentWorker, (found) => {
      host = found
      return { "*": () => (seen.calls++, handler?.() ?? ended.await) }
    })
    const contract = Service.make(name, { "*": Method.call({ params: Schema.Unknown }) })
    const authorization = Authorization.layer(() =>
      (seen.checks++, refuses ? Effect.fail(new RpcError.NotAuthorized()) : Effect.void)
    )
    yield* start(Layer.provide(Worker.layer(contract, handlers, { concurrency }), [authorization, Bus.layer(bus)]))
    yield* Effect.addFinalizer(() => ended.open)
    return { seen, check: (hasForeignWorkers = false) => [...host.services][0].checkDelivery(hasForeignWorkers) }
  })

const on = (url: string) => Effect.map(start(Bus.layer(url)), ({ context }) => Effect.provide(context))

const counted = (service: string) =>
  Metric.unsafeSnapshot().filter(({ metricKey }) => metricKey.tags.some(({ value }) => value === service))
    .reduce((sum, { metricState }) => sum + Number(metricState.count ?? 0), 0)

for (const [index, { broker, name, skip }] of brokers.entries()) {
  describe.skipIf(skip).concurrent(`a round trip to a service on ${name}`, () => {
    test("passes an authorization that refuses everyone, and leaves no trace", function* (logs) {
      const { url } = yield* broker()
      const both = yield* Effect.replicateEffect(worker(`closed${index}`, url, { refuses: true }), 2)
      const spy = yield* (yield* on(url))(Effect.flatMap(Bus.Bus, (bus) => bus.subscribe(`req/backend/closed${index}`)))
      expect(yield* Effect.forEach(both, ({ check }) => check())).toEqual([true, true])
      expect(yield* take(spy.messages, 2)).toHaveLength(2)
      expect(both.map(({ seen }) => seen)).toEqual([{ checks: 0, calls: 0 }, { checks: 0, calls: 0 }])
      expect([logs, counted(`closed${index}`)]).toEqual([[], 0])
    })

    test("passes a busy worker, a saturated one, and an idle one beside them", function* () {
      const { url } = yield* broker()
      const here = yield* on(url)
      const [full, busy] = [yield* worker("slow", url, { concurrency: 1 }), yield* worker("slow", url)]
      yield* here(Effect.replicateEffect(Client.fire("slow.work", 1), 8))
      yield* eventually(() => full.seen.calls === 1 && busy.seen.calls >= 4)
      const idle = yield* worker("slow", url)
      expect(yield* Effect.forEach([full, busy, idle], ({ check }) => check())).toEqual([true, true, true])
    })

    test("passes the one idle worker among more saturated ones than it sends probes", function* () {
      const { url } = yield* broker()
      const full = yield* Effect.replicateEffect(worker("crowd", url, { concurrency: 1 }), 14)
      yield* (yield* on(url))(Effect.replicateEffect(Client.fire("crowd.work", 1), 14))
      yield* eventually(() => full.every(({ seen }) => seen.calls === 1))
      expect(yield* (yield* worker("crowd", url)).check()).toBe(true)
    })

    test("spares a Perl worker of the service", function* () {
      const { url } = yield* broker()
      const { requests } = yield* (yield* on(url))(perlWorker("mixed", () => ({ result: 1 })))
      const { check } = yield* worker("mixed", url)
      expect([yield* Effect.replicateEffect(check(true), 3), requests]).toEqual([[true, true, true], []])
      // One that the supervisors do not know of gives itself away by its answer.
      yield* eventually(Effect.map(check(), (isDelivered) => isDelivered && requests.length > 0))
    })
  })
}

describe.concurrent("a round trip to a service", () => {
  const faults = {
    "drops its requests alone": ({ topic }) => topic === "req/backend/cart",
    "drops every response": ({ topic }) => topic.startsWith("priv/"),
    "delivers nothing": () => true
  }
  for (const [name, isDropped] of Object.entries(faults)) {
    test(`fails while the broker ${name}`, function* () {
      const link = yield* proxy((yield* embedded()).port)
      const { check } = yield* worker("cart", link.url)
      link.tamper = ({ packet }) => packet.cmd === "publish" && isDropped(packet) ? null : undefined
      expect(yield* Effect.replicateEffect(check(), 3, { concurrency: 3 })).toEqual([false, false, false])
      // They shared one round of probes, so none waited for the others' to fail.
      const sent = link.hops.filter(({ packet, toBroker }) => toBroker && packet.topic === "req/backend/cart")
      expect(sent).toHaveLength(12)
      link.tamper = () => {}
      expect(yield* check()).toBe(true)
    })
  }

  test("passes a worker whose handlers end at once, and whose probes would wait behind a backlog", function* () {
    const { port, url } = yield* embedded()
    const [link, here] = [yield* proxy(port), yield* on(url)]
    const { check, seen } = yield* worker("sums", link.url, { concurrency: 1, handler: () => Effect.void })
    // The broker now holds back all at QoS 1, while requests go on arriving.
    link.tamper = ({ packet, toBroker }) => toBroker && packet.cmd === "puback" ? null : undefined
    yield* here(Client.fire("sums.add", 1))
    yield* eventually(() => seen.calls === 1)
    const bus = yield* here(Bus.Bus)
    const request = bus.publish("req/backend/sums", `{"jsonrpc":"2.0","method":"sums.add"}`, { qos: 0 })
    expect(yield* Effect.raceFirst(check(), Effect.forever(Effect.delay(request, 10)))).toBe(true)
    link.tamper = () => {}
    link.cut()
  })

  test("fails for a worker that gets nothing, though another answers for the service", function* () {
    const { port, url } = yield* embedded()
    const link = yield* proxy(port)
    const [deaf, sound] = [yield* worker("cart", link.url), yield* worker("cart", url)]
    link.tamper = ({ packet, toBroker }) => !toBroker && packet.topic?.startsWith("req/") ? null : undefined
    expect([yield* deaf.check(), yield* sound.check()]).toEqual([false, true])
  })

  test("finds a worker of the earlier release by its answer to a ping, and spares it", function* () {
    const { url } = yield* embedded()
    const here = yield* on(url)
    const bus = yield* here(Bus.Bus)
    const control = yield* bus.subscribe("req/backend/_bkpr/control/cart")
    const { check } = yield* worker("cart", url)
    const [, [ping]] = yield* Effect.all([check(), take(control.messages, 1)], { concurrency: 2 })
    expect(ping.text).toBe(PING)
    yield* bus.publish(ping.responseTopic!, "", { qos: 1 })
    yield* check()
    const { requests } = yield* here(perlWorker("cart", () => ({ result: 1 })))
    expect([yield* Effect.replicateEffect(check(), 3), requests]).toEqual([[true, true, true], []])
  })

  for (const right of ["read", "write"]) {
    test(`is not tried again and again where the login may not ${right} its probes`, function* (logs) {
      const password = Redacted.make("p")
      const topics = ["req/backend/_bkpr/#", "priv/#", "msg/#", ...right === "read" ? ["req/backend/cart"] : []]
      const { url } = yield* embedded({ users: { me: { password, [right]: topics } } })
      const { check } = yield* worker("cart", { url, username: "me", password })
      expect(yield* check()).toBe(true)
      const before = [...logs]
      expect(before).toContainEqual(expect.stringMatching(/^Broker: .*refused/))
      expect([yield* check(), yield* check(), logs]).toEqual([true, true, before])
    })
  }

  test("goes by what Mosquitto's ACLs let through", function* () {
    const rest = "topic readwrite priv/#\ntopic readwrite msg/#\n"
    const { url } = yield* mosquitto({
      users: { deaf: "p", reader: "p", exact: "p" },
      acl: `user deaf\ntopic write req/#\n${rest}user reader\ntopic read req/#\n${rest}`
        + `user exact\ntopic write req/#\ntopic read req/backend/exact\n${rest}`
    })
    const results = yield* Effect.forEach(["deaf", "reader", "exact"], (username) =>
      Effect.flatMap(worker(username, { url, username, password: Redacted.make("p") }), ({ check }) => check(true)), {
      concurrency: 3
    })
    expect(results).toEqual([false, true, true])
  }, { skip: lacks("mosquitto") })
})

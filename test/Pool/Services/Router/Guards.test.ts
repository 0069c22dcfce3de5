import { describe, expect, it } from "@effect/vitest"
import { ConfigProvider, Effect, Redacted, Stream } from "effect"
import { Client } from "../../../../src/index.js"
import { RateLimiter } from "../../../../src/Pool/Services/Router/RateLimiter.js"
import * as RouterSettings from "../../../../src/Pool/Services/Router/RouterSettings.js"
import * as BuiltInAuth from "../../../../src/Worker/internal/BuiltInAuth.js"
import { eventually } from "../../../support/basics.js"
import { take } from "../../../support/buses.js"
import { kinds, range, routerLogin, site, tagOf } from "../../../support/routing.js"
import { tester } from "../../../support/test.js"

// A router that stands still for 1.5 s loses its lease, and its peers take it for gone.
const test = tester({ onPausingClock: true })

const request = (method, id = 900) => JSON.stringify({ jsonrpc: "2.0", method, id })

/** Sends a request as it is, and gives its response. */
const raw = ({ bus, id }, payload, userProperties, options = {}) =>
  Effect.scoped(Effect.gen(function* () {
    const { messages } = yield* bus.subscribe(`priv/${id}`, { qos: 0 })
    yield* bus.publish("req/backend-1", payload, { qos: 1, responseTopic: `priv/${id}`, userProperties, ...options })
    return JSON.parse((yield* take(messages, 1))[0].text)
  }))

describe.for(kinds)("a frontend client on $name", (kind) => {
  const test = tester({ skip: kind.skip, onPausingClock: true })

  test("gets nothing across but well-formed requests for exposed services", function* () {
    const { client, worker } = yield* site(kind, { expose: ["app", "shop.*"], maxRequestSize: 1000 })
    const me = yield* client
    const isStatus = ({ topic }) => topic === "req/backend/_bkpr/supervisor"
    const crossed = Stream.filter((yield* worker.bus.subscribe("req/#")).messages, (message) => !isStatus(message))
    const token = Redacted.value(BuiltInAuth.tokenFor("BKPR_ROUTER", Redacted.make("backend-1")))
    const app = { fwd_to: "req/backend/app" }
    const refused = [
      [request("_bkpr.router.bind"), { fwd_to: "req/backend/_bkpr/router", auth: token }, -31601],
      [request("shop._secret.run"), { fwd_to: "req/backend/shop/_secret" }, -31601],
      [request("hidden.run"), { fwd_to: "req/backend/hidden" }, -31601],
      [request("shopping.run"), { fwd_to: "req/backend/shopping" }, -31601],
      [request("app.echo"), { fwd_to: "req/other/app" }, -31601],
      [request("app.echo"), { fwd_to: "msg/backend/app" }, -31601],
      [request("shop.a.run"), { fwd_to: "req/backend/shop/#" }, -31601],
      [request("shop.a.run"), { fwd_to: "req/backend/shop.a" }, -31601],
      [request("shop.a.run"), { fwd_to: `req/backend/shop${"/a".repeat(300)}` }, -31601],
      [request("app.echo"), {}, -31601],
      [request("hidden.run"), app, -32601],
      [request("_bkpr.router.bind"), app, -32601],
      [request("app._internal"), app, -32601],
      [`{"jsonrpc":"2.0","method":"app.echo","id":1,"\\u006dethod":"hidden.run"}`, app, -32601],
      [`[${request("app.echo")},${request("hidden.run")}]`, app, -32601],
      [request("app.echo"), { fwd_to: ["req/backend/app", "req/backend/hidden"] }, -32600],
      [request("app.echo"), { ...app, ...Object.fromEntries(range(16).map((n) => [`p${n}`, ""])) }, -32600],
      [request("app.echo"), app, -32600, { correlationData: new Uint8Array(257) }],
      ["{", app, -32700],
      [request("app.echo").padEnd(1001), app, -31602]
    ]
    for (const [payload, properties, code, options] of refused) {
      expect([payload, (yield* raw(me, payload, properties, options)).error.code]).toEqual([payload, code])
    }
    for (const responseTopic of [undefined, "priv/short", `priv/${me.id}/x`, "req/backend/app", `priv/${me.id}@x`]) {
      yield* me.bus.publish("req/backend-1", request("app.echo"), { qos: 1, responseTopic, userProperties: app })
    }
    for (const [service, payload] of [
      ["_bkpr/router", `{"id":1}`],
      ["hidden", `{"id":1}`],
      ["app", `{"id":"x"}`],
      ["app", `{"id":1}`.padEnd(129)]
    ]) {
      yield* me.bus.publish(`req/backend/_bkpr/control/${service}`, payload, {
        qos: 1,
        responseTopic: `priv/${me.id}`
      })
    }

    const forged = {
      ...app,
      auth: "admin",
      clid: "someone",
      addr: "priv/x@y",
      _bkpr_ttl: "-1",
      traceparent: "?",
      x: "y"
    }
    expect(yield* raw(me, request("app.whoami"), forged, { expiry: "1 hour" })).toMatchObject({ result: null })
    const [first] = yield* take(crossed, 1)
    expect(first).toMatchObject({ text: request("app.whoami"), expiry: undefined })
    expect(first.userProperties).toEqual({ addr: `priv/${me.id}@frontend-1`, clid: me.id })
    expect(yield* raw(me, `[${request("app.echo")}]`, app)).toMatchObject([{ id: 900 }])
  })

  test("cannot read another's requests or replies, take the routers' place, or push to others", function* () {
    const { client, worker } = yield* site(kind)
    const [ann, eve] = [yield* client, yield* client]
    const overheard = []
    const filters = [
      `priv/${ann.id}`,
      "priv/+",
      "priv/#",
      "#",
      "req/#",
      "$share/BKPR/req/backend-1",
      "$share/BKPR/req/backend-2"
    ]
    for (const filter of filters) {
      const onMessage = ({ topic }) => overheard.push(topic)
      yield* Effect.ignore(eve.connection.subscribe(filter, { qos: 0 }, { onMessage }))
    }
    const fake = `{"jsonrpc":"2.0","method":"app.news","params":"fake"}`
    for (const topic of [`priv/${ann.id}`, "msg/frontend/app/news"]) {
      expect(yield* Effect.flip(eve.bus.publish(topic, fake, { qos: 1 }))).toMatchObject({ reason: "Refused" })
    }
    yield* ann.app.login("ann")
    expect(new Set(yield* Effect.forEach(range(20), () => ann.app.whoami()))).toEqual(new Set(["token-ann"]))
    yield* worker.app.news("private", { address: "frontend.ann" })
    yield* eventually(() => expect(ann.news).toEqual(["private"]))
    expect(yield* eve.app.whoami()).toBe(null)
    expect(overheard.filter((topic) => topic !== `priv/${eve.id}`)).toEqual([])
  })
})

describe("a frontend's user properties", () => {
  test("cross only where they are listed, and within their bounds", function* () {
    const listed = range(9).map((n) => `p${n}`)
    const { client, worker } = yield* site(kinds[0], { forwardProperties: ["locale", ...listed] })
    const me = yield* client
    const crossed = (yield* worker.bus.subscribe("req/backend/app")).messages
    const send = (properties) => raw(me, request("app.echo"), { fwd_to: "req/backend/app", ...properties })
    for (const properties of [{ locale: "x".repeat(1025) }, Object.fromEntries(listed.map((name) => [name, ""]))]) {
      expect((yield* send(properties)).error.code).toBe(-32600)
    }
    yield* send({ locale: "ça", Locale: "no", tenant: "no", auth: "admin", _bkpr_vouched: "router" })
    expect((yield* take(crossed, 1))[0].userProperties)
      .toEqual({ locale: "ça", addr: `priv/${me.id}@frontend-1`, clid: me.id })
    yield* me.run(Client.withProperties(me.app.echo(1), { locale: "fr", tenant: "no" }))
    const [{ userProperties }] = yield* take(crossed, 1)
    expect([userProperties.locale, userProperties.tenant]).toEqual(["fr", undefined])
  })
})

describe("a router's limits", () => {
  const outcomes = (app, count) =>
    Effect.forEach(
      range(count),
      () => Effect.match(app.echo(1), { onSuccess: () => "ok", onFailure: ({ _tag }) => _tag })
    )

  test("hold a client that floods, and nobody else", function* () {
    const { client } = yield* site(kinds[0], { rateLimit: 0.01 })
    expect(yield* outcomes((yield* client).app, 3)).toEqual(["ok", "Overloaded", "Overloaded"])
    expect(yield* outcomes((yield* client).app, 1)).toEqual(["ok"])
  })

  test("hold clients without a session together, so that new ids gain nothing", function* () {
    const { client } = yield* site(kinds[0], { anonymousRateLimit: 0.01 })
    const ann = yield* client
    yield* ann.app.login("ann")
    expect(yield* tagOf((yield* client).app.echo(1))).toBe("Overloaded")
    expect(yield* outcomes(ann.app, 3)).toEqual(["ok", "ok", "ok"])
  })

  test("count each member of a batch, and log the refusals as one line", function* (logs) {
    const { client } = yield* site(kinds[0], { rateLimit: 1 })
    const batch = (length) => `[${range(length).map((id) => request("app.echo", id))}]`
    const send = (length) => Effect.flatMap(client, (me) => raw(me, batch(length), { fwd_to: "req/backend/app" }))
    expect(yield* send(5)).toHaveLength(5)
    for (const length of [6, 7]) expect((yield* send(length)).error.message).toBe("Overloaded")
    yield* eventually(() => expect(logs).toContainEqual(expect.stringMatching(/in the last 10 s: 2 Overloaded$/)))
  })

  it("allow five seconds' worth at once, and then the rate", () => {
    const limiter = new RateLimiter(10)
    const admitted = (now) => range(100).filter(() => limiter.admits("a", now)).length
    expect([admitted(1000), admitted(2000), admitted(6000), admitted(60_000)]).toEqual([50, 10, 40, 50])
    expect([limiter.admits("b", 60_000, 51), limiter.admits("b", 60_000, 50)]).toEqual([false, true])
  })
})

describe("a router's settings", () => {
  const read = (json) => Effect.withConfigProvider(RouterSettings.make({}, "backend"), ConfigProvider.fromJson(json))

  test("are read as Perl writes them, and an empty list exposes nothing", function* () {
    expect(yield* read({ frontend_role: "web", session_timeout: "60", shutdown_wait: 0.5, session_file: false }))
      .toMatchObject({ frontendRole: "web", sessionSeconds: 60, shutdownMillis: 500, sessionFile: false })
    const exposed = (json) => Effect.map(read(json), ({ isExposed }) => ["a", "b.c", "_bkpr.x"].filter(isExposed))
    expect(yield* exposed({})).toEqual(["a", "b.c"])
    expect(yield* exposed({ expose: ["b.*"] })).toEqual(["b.c"])
    expect(yield* exposed({ expose: "a" })).toEqual(["a"])
    expect(yield* exposed({ expose: [] })).toEqual([])
  })

  test("take a list of properties to forward, and none of the protocol's own", function* () {
    expect([...(yield* read({ forward_properties: ["locale"] })).forwardedProperties]).toEqual(["locale"])
    expect((yield* read({ forward_properties: [] })).forwardedProperties.size).toBe(0)
    for (const name of ["auth", "clid", "addr", "fwd_to", "traceparent", "_bkpr_vouched"]) {
      expect(String(yield* Effect.flip(RouterSettings.make({ forwardProperties: [name] }, "backend"))))
        .toMatch(/forward_properties.*belongs to the protocol/)
    }
  })

  test("name an option of a wrong type, and take an undefined one as absent", function* () {
    const wrong = {
      frontendRole: 7,
      frontends: "mqtt://127.0.0.1",
      backends: [null],
      expose: "app",
      forwardProperties: [1],
      sessionTimeout: "soon",
      sessionFile: true,
      shutdownWait: {},
      maxRequestSize: "1000",
      rateLimit: null,
      anonymousRateLimit: "5"
    }
    const absent = Object.fromEntries(Object.keys(wrong).map((name) => [name, undefined]))
    expect(yield* RouterSettings.make(absent, "backend")).toMatchObject({ sessionSeconds: 1800, rateLimit: 200 })
    for (const [name, value] of Object.entries(wrong)) {
      expect(String(yield* Effect.flip(RouterSettings.make({ [name]: value }, "backend")))).toContain(`${name} is `)
    }
  })

  test("fail the start where they are wrong, naming the key", function* () {
    const wrong = [
      { rate_limit: "fast" },
      { session_timeout: 0 },
      { frontend_role: "backend" },
      { expose: ["_bkpr.*"] },
      { expose: { a: true } }
    ]
    for (const json of wrong) expect(String(yield* Effect.flip(read(json)))).toContain(Object.keys(json)[0])
    const { addRouter, client, frontend } = yield* site(kinds[0], {}, 0)
    const frontends = [{ ...routerLogin(frontend.url), password: Redacted.make("wrong") }]
    expect((yield* Effect.flip(addRouter({ frontends }))).message).toMatch(/frontend-1.*bad user name or password/)
    expect(yield* tagOf((yield* client).run(Client.call("app.echo")))).toBe("MethodNotAvailable")
  })
})

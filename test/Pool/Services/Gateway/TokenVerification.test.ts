import { HttpApp } from "@effect/platform"
import { describe, expect } from "@effect/vitest"
import { Context, Effect, Fiber, Option, Redacted, Schema, TestClock } from "effect"
import { join } from "node:path"
import chatWorker from "../../../../examples/chat/worker.js"
import { Gateway } from "../../../../src/gateway.js"
import { Bus, Client, JsonRpc, Method, RemoteSession, RpcError, Service, Worker } from "../../../../src/index.js"
import * as BuiltInAuth from "../../../../src/Worker/internal/BuiltInAuth.js"
import { eventually, tempDir } from "../../../support/basics.js"
import { embedded, serve, start, take } from "../../../support/buses.js"
import { proxy } from "../../../support/proxy.js"
import { backendBus, client, clientLogin, embeddedFrontend, router, routerLogin } from "../../../support/routing.js"
import { tester } from "../../../support/test.js"
import { bearer, http, json, listening, local, message } from "./support.js"

const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })
const Who = Service.make("who", { am: any, nested: any, restated: any, login: any })
const Tokens = Service.make("tokens", {
  verify: Method.call({
    params: Schema.Struct({ token: Schema.Redacted(Schema.String) }),
    result: Schema.Unknown,
    error: Schema.TaggedStruct("Expired", {})
  })
})

/** What a handler sees, as "AUTH by VOUCHER". */
const seen = ({ auth, vouchedBy }: Worker.Request) =>
  `${Option.getOrElse(Option.map(auth, Redacted.value), () => "nobody")} by ${vouchedBy ?? "nobody"}`

const who = (ran: Array<string> = []) => ({
  am: (_, request) => Effect.sync(() => (ran.push(seen(request)), seen(request))),
  nested: () => Effect.orDie(Client.call("who.am")),
  restated: (_, { auth }) => Effect.orDie(Client.withAuth(Client.call("who.am"), Option.getOrUndefined(auth))),
  login: (name) => Effect.orDie(RemoteSession.bind({ auth: Redacted.make(name) }))
})

const verifyToken = (token) =>
  Redacted.value(token) === "t0k" ? Effect.succeed(Redacted.make("ann")) : new RpcError.NotLoggedIn()

const test = tester({ layer: Bus.layerMemory })

describe("who vouches for auth", () => {
  const site = Effect.gen(function* () {
    const [backend, frontend] = [yield* embedded(), yield* embeddedFrontend()]
    const { context } = yield* start(Bus.layer(backendBus(backend.url)))
    yield* router(backendBus(backend.url), { frontends: [routerLogin(frontend.url)] })
    return { onBackend: Effect.provide(context), frontend, remote: yield* client(frontend.url) }
  })

  tester()("is a router or a verifying gateway, along nested calls and until withAuth", function* (logs) {
    const { frontend, onBackend, remote } = yield* site
    yield* onBackend(serve(Worker.layer(Who, who())))
    const plain = yield* onBackend(listening({ expose: [Who] }))
    const verifying = yield* onBackend(listening({ expose: [Who], verifyToken }))
    const views = (call) => Effect.forEach(["who.am", "who.nested", "who.restated"], call)
    const through = ({ url }, token) => (method) =>
      Effect.map(json(`${url}/${method}`, undefined, bearer(token)), ({ result }) => result)
    const asAnn = (method) => Client.withAuth(Client.call(method), Redacted.make("ann"))

    expect(yield* views(through(verifying, "t0k"))).toEqual(["ann by gateway", "ann by gateway", "ann by nobody"])
    expect(yield* views(through(plain, "ann"))).toEqual(Array(3).fill("ann by nobody"))
    expect(yield* onBackend(views(asAnn))).toEqual(Array(3).fill("ann by nobody"))
    expect(yield* remote.run(views(asAnn))).toEqual(Array(3).fill("nobody by nobody"))

    const marks = { _bkpr_vouched: "gateway", vouchedBy: "gateway", addr: "priv/x@frontend-1" }
    const marked = JSON.stringify({ jsonrpc: "2.0", method: "who.am", id: 1, ...marks })
    expect((yield* json(plain.url, marked, { headers: { ...marks, ...bearer("ann").headers } })).result)
      .toBe("ann by nobody")
    const page = Context.get((yield* start(Bus.layer(clientLogin(frontend.wsUrl)))).context, Bus.Bus)
    const responseTopic = `priv/${Redacted.value(page.clientId)}`
    const inbox = yield* page.subscribe(responseTopic)
    yield* page.publish("req/backend-1", marked, {
      qos: 1,
      responseTopic,
      userProperties: { fwd_to: "req/backend/who", auth: "ann", ...marks }
    })
    expect(Buffer.from((yield* take(inbox.messages, 1))[0].payload).toString()).toContain("nobody by nobody")

    yield* remote.run(Client.call("who.login", "bob"))
    expect(yield* remote.run(views(asAnn))).toEqual(["bob by router", "bob by router", "bob by nobody"])

    expect(logs.join()).not.toContain("share one session")
    yield* Effect.provide(listening({ expose: [Who] }), (yield* start(Bus.layer(clientLogin(frontend.url)))).context)
    expect(logs.join()).toContain("share one session")
  })

  tester()("keeps a gateway's client from speaking as a user of the chat example", function* () {
    const { onBackend, remote } = yield* site
    yield* onBackend(start(chatWorker))
    const { messages } = yield* remote.bus.subscribe("msg/frontend/demo/chat/said")
    const say = (options, text, token) =>
      Effect.flatMap(
        onBackend(listening({ expose: ["demo.chat"], ...options })),
        ({ url }) => json(`${url}/demo.chat.say?text=${text}`, undefined, bearer(token))
      )
    expect(yield* say({}, "claimed", "alice")).toMatchObject({ error: { code: -401 } })
    const { url } = yield* onBackend(listening({ expose: ["demo.chat"], verifyToken }))
    expect(yield* json(`${url}/demo.chat.login?name=eve`)).toHaveProperty("error")
    expect((yield* json(`${url}/demo.chat.people`, undefined, bearer("t0k"))).result).toEqual(["ann"])
    expect(yield* say({ verifyToken }, "verified", "t0k")).toMatchObject({ result: null })
    const [{ payload }] = yield* take(messages, 1)
    expect(JSON.parse(Buffer.from(payload).toString()).params).toEqual({ from: "ann", text: "verified" })
  })
})

describe("a gateway that verifies tokens", () => {
  for (const place of ["the bus", "local handlers"]) {
    test(`does so once for each message, at every entrance to ${place}`, function* () {
      const [ran, asked] = [[], []]
      if (place === "the bus") yield* serve(Worker.layer(Who, who(ran)))
      const options = {
        expose: [place === "the bus" ? Who : yield* local(Who, who(ran))],
        verifyToken: (token) => (asked.push(token), verifyToken(token))
      }
      const { socketUrls, url } = yield* listening({ ...options, socketPath: join(yield* tempDir, "rpc.sock") })
      const app = HttpApp.toWebHandler(yield* Gateway.httpApp(options))
      const entrances = (token) =>
        Effect.all([
          http(`${url}/who.am`, undefined, bearer(token)),
          http(`${url}/who.am`, "", bearer(token)),
          http(url, message("who.am"), bearer(token)),
          http(url, `[${message("who.am")},${message("who.am", [], "none")}]`, bearer(token)),
          http(url, message("who.am", [], "none"), bearer(token)),
          Effect.promise(() => app(new Request("http://localhost/jsonrpc/who.am", bearer(token))))
        ])

      const refused = yield* entrances("ann")
      expect(refused.map(({ status }) => status)).toEqual(Array(6).fill(401))
      expect(refused[2].headers["www-authenticate"]).toContain("Bearer")
      expect(JSON.parse(refused[3].text)).toMatchObject([{ id: 1, error: { code: -401 } }])
      expect((yield* entrances("t0k")).map(({ status }) => status)).toEqual(Array(6).fill(200))
      yield* eventually(() => expect(ran).toEqual(Array(7).fill("ann by gateway")))

      const claim = (layer) => Effect.provide(Client.withAuth(Client.call("who.am"), Redacted.make("ann")), layer)
      expect((yield* json(`${url}/who.am`)).result).toBe("nobody by nobody")
      for (const each of socketUrls) expect(yield* claim(JsonRpc.layerSocket(each))).toBe("nobody by nobody")
      expect(asked).toHaveLength(12)
      expect(yield* Effect.flip(claim(JsonRpc.layerHttp(url)))).toMatchObject({ _tag: "NotLoggedIn" })
    })
  }

  test("gives a function its services and a scope, and interrupts it when the client leaves", function* () {
    const Users = Context.GenericTag<Record<string, string>>("Users")
    const events = []
    const note = (event) => Effect.sync(() => events.push(event))
    const { url } = yield* Effect.provideService(
      listening({
        expose: [yield* local(Who, who(events))],
        verifyToken: (token) =>
          Effect.gen(function* () {
            yield* Effect.acquireRelease(note("opened"), () => note("closed"))
            const name = (yield* Users)[Redacted.value(token)]
            return name === undefined ? yield* Effect.never : Redacted.make(name)
          })
      }),
      Users,
      { t0k: "ann" }
    )
    yield* http(`${url}/who.am`, undefined, bearer("t0k"))
    const caller = yield* Effect.fork(http(`${url}/who.am`, undefined, bearer("slow")))
    yield* eventually(() => events.length === 4)
    yield* Fiber.interrupt(caller)
    yield* eventually(() => expect(events).toEqual(["opened", "closed", "ann by gateway", "opened", "closed"]))
  })

  test("runs nothing where a function goes wrong, and logs why without the token", function* (logs) {
    const ran = []
    const expose = [yield* local(Who, who(ran))]
    const token = `s3cret"token`
    const faults = [
      [(given) => Effect.die(new Error(`bad ${JSON.stringify(Redacted.value(given))}`)), `bad "<redacted>"`],
      [(given) => JSON.parse("null")[Redacted.value(given)], "crashed: TypeError"],
      [() => Effect.fail("no database"), "no database"],
      [() => Effect.interrupt, "crashed"],
      [() => Effect.void, "Redacted string"],
      [() => Effect.succeed(false), "Redacted string"],
      [() => Effect.succeed(Redacted.make("")), "1 to 8192"],
      [() => Effect.succeed(Redacted.make("a\0b")), "control character"],
      [() => Effect.never, "No answer came in 50 ms", 50]
    ]
    for (const [verifyToken, why, timeout] of faults) {
      const { url } = yield* listening({ expose, verifyToken, timeout })
      logs.length = 0
      for (let count = 0; count < 2; count++) {
        expect(yield* http(url, message("who.am"), bearer(token)))
          .toMatchObject({ status: 503, text: expect.stringContaining("cannot verify tokens") })
      }
      expect(logs).toEqual([expect.stringContaining(why)])
      expect(logs[0]).not.toContain("s3cret")
    }
    const { url } = yield* listening({ expose, verifyToken: Effect.succeed })
    expect((yield* http(url, message("who.am"), bearer("x".repeat(8193)))).status).toBe(401)
    const admin = Redacted.value(yield* BuiltInAuth.token("BKPR_ADMIN"))
    expect((yield* json(url, message("who.am"), bearer(admin))).error.code).toBe(-403)
    expect(ran).toEqual([])
  })

  test("takes a method's word only where it is a string, and hides that method", function* (logs) {
    const outcomes = {
      t0k: [Effect.succeed("ann"), 200],
      null: [Effect.succeed(null), 401],
      declared: [Effect.fail({ _tag: "Expired" }), 401],
      denied: [new RpcError.NotAuthorized(), 401],
      zero: [Effect.succeed(0), 503],
      true: [Effect.succeed(true), 503],
      empty: [Effect.succeed(""), 503],
      row: [Effect.succeed({ name: "ann" }), 503],
      s3cret: [Effect.dieMessage("no database"), 503]
    }
    const [ran, askers] = [[], new Set()]
    const handlers = { verify: ({ token }, request) => (askers.add(seen(request)), outcomes[Redacted.value(token)][0]) }
    const exposed = yield* local(Who, who(ran))
    const open = (more) => listening({ expose: [exposed, ...more], verifyToken: "tokens.verify" })
    const gateways = [yield* open([]), yield* open([Tokens]), yield* open([yield* local(Tokens, handlers)])]
    expect((yield* http(gateways[0].url, message("who.am"), bearer("t0k"))).status).toBe(503)
    expect(logs.at(-1)).toContain("tokens.verify failed: Method not available")

    yield* serve(Worker.layer(Tokens, handlers))
    for (const { url } of gateways) {
      for (const [token, [, status]] of Object.entries(outcomes)) {
        expect([token, (yield* http(url, message("who.am"), bearer(token))).status]).toEqual([token, status])
      }
      expect((yield* json(url, message("tokens.verify", { token: "t0k" }))).error.code).toBe(-32601)
      expect((yield* http(`${url}/rpc.discover`)).text).not.toContain("tokens.verify")
    }
    expect([ran, [...askers]]).toEqual([Array(3).fill("ann by gateway"), ["nobody by nobody"]])
    expect(logs.join()).not.toContain("s3cret")
  })

  tester({ onTestClock: true })("waits 10 s for a verifier", function* (logs) {
    const asked = Effect.unsafeMakeLatch()
    const verifyToken = () => Effect.zipRight(asked.open, Effect.never)
    const { url } = yield* listening({ expose: [yield* local(Who, who())], verifyToken })
    const caller = yield* Effect.fork(http(url, message("who.am"), bearer("t0k")))
    yield* asked.await
    yield* TestClock.adjust("10 seconds")
    expect([(yield* caller).status, logs.at(-1)]).toEqual([503, expect.stringContaining("in 10000 ms")])
  })

  tester()("waits no longer for a method where the broker leaves the first subscription unanswered", function* (logs) {
    const between = yield* proxy(Number(new URL((yield* embedded()).url).port))
    const { context } = yield* start(Bus.layer({ url: between.url, timeout: "1 hour" }))
    const options = { expose: [yield* local(Who, who())], verifyToken: "tokens.verify", timeout: 50 }
    const { url } = yield* Effect.provide(listening(options), context)
    between.tamper = ({ packet }) => packet.cmd === "suback" ? null : packet
    const { status } = yield* http(url, message("who.am"), bearer("t0k"))
    expect([status, logs.at(-1)]).toEqual([503, expect.stringContaining("No answer came in 50 ms")])
  })

  tester()("or ignores them, and does not start with settings that it cannot follow", function* () {
    const expose = [yield* local(Who, who())]
    const { url } = yield* listening({ expose, forwardToken: false })
    expect((yield* json(url, message("who.am"), bearer("ann"))).result).toBe("nobody by nobody")
    for (const [options, cause] of [
      [{ verifyToken: "tokens.verify" }, "there is no bus"],
      [{ verifyToken: "" }, "full name"],
      [{ verifyToken: "_bkpr.router.bind" }, "full name"],
      [{ verifyToken, forwardToken: false }, "cannot also verify"]
    ]) {
      expect(String(yield* Effect.flip(listening({ expose, ...options })))).toContain(cause)
    }
  })
})

import { HttpApp, HttpRouter, HttpServer } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Schema, Stream } from "effect"
import jayson from "jayson"
import { createServer } from "node:http"
import { join } from "node:path"
import { Gateway } from "../../../../src/gateway.js"
import { Authorization, Bus, Client, JsonRpc, Method, PromiseClient, Service, Worker } from "../../../../src/index.js"
import * as BuiltInAuth from "../../../../src/Worker/internal/BuiltInAuth.js"
import { eventually, tempDir } from "../../../support/basics.js"
import { serve, withLogs } from "../../../support/buses.js"
import { tester } from "../../../support/test.js"
import { connect, Demo, demo, http, json, listening, message, Odd } from "./support.js"

const invalid = { jsonrpc: "2.0", error: { code: -32600, message: "Invalid Request" }, id: null }
const unparsed = { jsonrpc: "2.0", error: { code: -32700, message: "Parse error" }, id: null }
const notFound = (id) => ({ jsonrpc: "2.0", error: { code: -32601, message: "Method not found" }, id })
const result = (result, id) => ({ jsonrpc: "2.0", result, id })

/** Section 7 of the JSON-RPC 2.0 specification. */
const EXAMPLES: Array<[string, unknown]> = [
  [`{"jsonrpc": "2.0", "method": "subtract", "params": [42, 23], "id": 1}`, result(19, 1)],
  [`{"jsonrpc": "2.0", "method": "subtract", "params": [23, 42], "id": 2}`, result(-19, 2)],
  [`{"jsonrpc": "2.0", "method": "subtract", "params": {"subtrahend": 23, "minuend": 42}, "id": 3}`, result(19, 3)],
  [`{"jsonrpc": "2.0", "method": "subtract", "params": {"minuend": 42, "subtrahend": 23}, "id": 4}`, result(19, 4)],
  [`{"jsonrpc": "2.0", "method": "update", "params": [1,2,3,4,5]}`, undefined],
  [`{"jsonrpc": "2.0", "method": "foobar"}`, undefined],
  [`{"jsonrpc": "2.0", "method": "foobar", "id": "1"}`, notFound("1")],
  [`{"jsonrpc": "2.0", "method": "foobar, "params": "bar", "baz]`, unparsed],
  [`{"jsonrpc": "2.0", "method": 1, "params": "bar"}`, invalid],
  [
    `[\n  {"jsonrpc": "2.0", "method": "sum", "params": [1,2,4], "id": "1"},\n  {"jsonrpc": "2.0", "method"\n]`,
    unparsed
  ],
  [`[]`, invalid],
  [`[1]`, [invalid]],
  [`[1,2,3]`, [invalid, invalid, invalid]],
  [
    `[
      {"jsonrpc": "2.0", "method": "sum", "params": [1,2,4], "id": "1"},
      {"jsonrpc": "2.0", "method": "notify_hello", "params": [7]},
      {"jsonrpc": "2.0", "method": "subtract", "params": [42,23], "id": "2"},
      {"foo": "boo"},
      {"jsonrpc": "2.0", "method": "foo.get", "params": {"name": "myself"}, "id": "5"},
      {"jsonrpc": "2.0", "method": "get_data", "id": "9"}
    ]`,
    [result(7, "1"), result(19, "2"), invalid, notFound("5"), result(["hello", 5], "9")]
  ],
  [
    `[
      {"jsonrpc": "2.0", "method": "notify_sum", "params": [1,2,4]},
      {"jsonrpc": "2.0", "method": "notify_hello", "params": [7]}
    ]`,
    undefined
  ]
]

const local = (handlers) => Effect.provide(Gateway.local(Demo, handlers), Authorization.allowAll)

const overBus = (options = {}) =>
  Effect.gen(function* () {
    const service = demo()
    yield* serve(Worker.layer(Demo, service.handlers))
    return { ...service, ...yield* listening({ expose: [Demo], defaultService: "demo", ...options }) }
  })

const overLocal = (options = {}) =>
  Effect.gen(function* () {
    const service = demo()
    return {
      ...service,
      ...yield* listening({ expose: [yield* local(service.handlers)], defaultService: "demo", ...options })
    }
  })

const test = tester({ layer: Bus.layerMemory })

for (
  const [name, open, layer] of [
    ["the bus", overBus, Bus.layerMemory],
    ["local handlers", overLocal, Layer.empty]
  ] as const
) {
  describe(`a gateway over ${name}`, () => {
    const test = tester({ layer })

    test("answers the specification's examples over HTTP", function* () {
      const { events, url } = yield* open()
      for (const [request, expected] of EXAMPLES) {
        const { status, text } = yield* http(url, request)
        expect([request, status, text === "" ? undefined : JSON.parse(text)]).toStrictEqual([request, 200, expected])
      }
      yield* eventually(() => expect(events).toEqual([[1, 2, 3, 4, 5], [7], [1, 2, 4], [7]]))
    })

    test("answers the specification's examples over one TCP connection", function* () {
      const { closed, lines, socket } = yield* connect((yield* open()).socketPort)
      const answers: Array<unknown> = []
      for (const [request, expected] of EXAMPLES) {
        socket.write(`${request}\n`)
        if (expected !== undefined) answers.push(expected)
        yield* eventually(() => lines().length >= answers.length)
      }
      socket.end()
      yield* closed
      expect(lines()).toStrictEqual(answers)
    })

    test("serves the typed client, with its errors and streams", function* () {
      const { socketUrls, url } = yield* open({ socketPath: join(yield* tempDir, "rpc.sock") })
      for (const transport of [JsonRpc.layerHttp(url), ...socketUrls.map((each) => JsonRpc.layerSocket(each))]) {
        const client = yield* Effect.provide(Client.make(Demo), yield* Layer.build(transport))
        expect(yield* client.half(8)).toBe(4)
        expect(yield* Effect.flip(client.half(3))).toEqual(new Odd({ n: 3 }))
        expect([...yield* Stream.runCollect(client.digits())]).toEqual([3, 1, 4])
        expect(yield* Effect.flip(client.crash(null))).toMatchObject({ _tag: "ServerError", data: null })
      }
    })

    test("passes on a bearer token and the trace, and nothing else", function* () {
      const { url } = yield* open()
      const trace = `${"a".repeat(32)}-${"b".repeat(16)}`
      const headers = { authorization: "bearer t0k", traceparent: `00-${trace}-01`, clid: "x", addr: "y" }
      expect((yield* json(url, message("who"), { headers })).result).toEqual({
        auth: "t0k",
        hasCallerId: false,
        trace
      })
      expect((yield* json(`${url}/who`)).result).toEqual({ auth: null, hasCallerId: false, trace: null })
    })

    test("cancels the call of a client that hangs up, and lets a notification run", function* () {
      const { events, latch, happened, socketPort, url } = yield* open()
      expect(yield* http(url, message("wait", [], "none"))).toMatchObject({ status: 200, text: "" })
      const caller = yield* Effect.fork(http(url, message("wait")))
      const { socket } = yield* connect(socketPort)
      socket.write(message("wait"))
      yield* happened("waiting", 3)
      yield* Fiber.interrupt(caller)
      socket.destroy()
      yield* happened("interrupted", 2)
      yield* latch.open
      yield* happened("done")
      expect(events).toHaveLength(6)
    })

    test("ends a call at its timeout", function* () {
      expect((yield* json((yield* open({ timeout: 50 })).url, message("wait"))).error.code).toBe(-31600)
    })

    test("finishes what it has when it stops", function* () {
      const { close, latch, happened, port, socketPort, url } = yield* open()
      const caller = yield* Effect.fork(json(url, message("wait")))
      const [busy, idle] = [yield* connect(socketPort), yield* connect(port)]
      busy.socket.write(message("wait"))
      yield* http(url, message("wait", [], "none"))
      yield* happened("waiting", 3)
      const stopping = yield* Effect.fork(close)
      yield* idle.closed
      yield* latch.open
      expect(yield* caller).toEqual(result("done", 1))
      expect(JSON.parse(yield* busy.closed)).toEqual(result("done", 1))
      yield* stopping
      yield* happened("done", 3)
    })
  })
}

describe("a gateway", () => {
  test("serves jayson's client over HTTP and TCP", function* () {
    const { latch, happened, port, socketPort } = yield* overBus()
    const clients = [
      jayson.Client.http({ host: "127.0.0.1", port, path: "/jsonrpc" }),
      jayson.Client.tcp({ host: "127.0.0.1", port: socketPort })
    ]
    for (const [index, client] of clients.entries()) {
      const ask = (...args) =>
        Effect.async((resume) =>
          void client.request(
            ...args,
            (error, response) => resume(error ? Effect.die(error) : Effect.succeed(response))
          )
        )
      expect(yield* ask("demo.sum", [1, 2])).toMatchObject({ result: 3 })
      expect(yield* ask([client.request("sum", [4]), client.request("no.such", [])])).toMatchObject([
        { result: 4 },
        { error: { code: -32601 } }
      ])
      expect(yield* ask("wait", [], null)).toBeUndefined()
      yield* happened("waiting", index + 1)
    }
    yield* latch.open
  })

  test("keeps ids as they came, in a batch across services", function* () {
    yield* serve(
      Worker.layer(Service.make("shop.cart", { echo: Demo.methods.echo }), { echo: () => Effect.succeed("cart") })
    )
    const { url } = yield* overBus({ expose: [Demo, "shop.*"] })
    const ids = ["12345678901234567891", `"7"`, "1.50", "null"]
    const methods = ["shop.cart.echo", "echo", "shop.gone.echo", "echo"]
    const { text } = yield* http(
      url,
      `[${ids.map((id, index) => `{"jsonrpc":"2.0","method":"${methods[index]}","id":${id}}`)}]`
    )
    expect([...text.matchAll(/"id":([^,}]+)/g)].map(([, id]) => id)).toEqual(ids)
    expect(JSON.parse(text)).toMatchObject([
      { result: "cart" },
      { result: null },
      { error: { code: -31601 } },
      { result: null }
    ])
  })

  test("reaches nothing that is not exposed, and takes no built-in token", function* () {
    const reached: Array<string> = []
    const echo = (_, { method }) => Effect.succeed(reached.push(method))
    for (const service of [
      Service.make("demo.inner", { echo: Demo.methods.echo }),
      BuiltInAuth.service("x", { echo: Demo.methods.echo })
    ]) {
      yield* serve(Worker.layer(service, { echo }))
    }
    const { url } = yield* overBus()
    for (
      const method of ["demo.inner.echo", "_bkpr.x.echo", "demo._x", "demo/inner.echo", "demo.#", "demo.changed", ""]
    ) {
      expect(yield* json(url, message(method))).toEqual(notFound(1))
    }
    const headers = { authorization: `Bearer ${Redacted.value(yield* BuiltInAuth.token("BKPR_ADMIN"))}` }
    expect((yield* json(url, message("who"), { headers })).error.code).toBe(-403)
    expect(reached).toEqual([])
    for (const [options, cause] of [
      [{ expose: [] }, "expose"],
      [{ expose: ["_bkpr.*"] }, "_bkpr"],
      [{ expose: ["a"], origins: ["http://a/"] }, "no path"]
    ]) {
      expect(String(yield* Effect.flip(listening(options)))).toContain(cause)
    }
  })

  test("converts a query or a form as the schema asks", function* () {
    const { url } = yield* overLocal()
    const cases = {
      "search?text=007&page=2&exact=false&ids=5&limit=10": { text: "007", page: 2, exact: false, ids: [5], limit: 10 },
      "demo.search?ids=1&text=%E8%9C%82+%26&ids=-2.5&limit=all": { ids: [1, -2.5], text: "蜂 &", limit: "all" },
      "search?limit=": { limit: null },
      "search?exact=on&limit=null&ids=1e3": { exact: true, limit: null, ids: [1000] },
      "search?exact=1": { exact: true },
      "search?exact=true": { exact: true },
      "search?exact=0": { exact: false },
      "search": {},
      "echo?foo=1&bar=2&foo=3&__proto__=4": JSON.parse(`{"foo":["1","3"],"bar":"2","__proto__":"4"}`)
    }
    const headers = { "content-type": "application/x-www-form-urlencoded; charset=UTF-8" }
    for (const [target, params] of Object.entries(cases)) {
      const [method, form = ""] = target.split("?")
      expect(yield* json(`${url}/${target}`)).toEqual(result(params, null))
      expect(yield* json(`${url}/${method}`, form, { headers })).toEqual(result(params, null))
    }
    expect((yield* json(`${url}/search?page=0x10`)).error).toMatchObject({
      code: -32602,
      data: expect.arrayContaining([expect.objectContaining({ path: ["page"] })])
    })
    expect((yield* json(url, message("half", 4))).error).toMatchObject({
      code: -32600,
      data: expect.stringContaining("params")
    })
    const wrong = [
      http(url),
      http(`${url}x`, ""),
      http(`${url}/echo`, "{}"),
      http(`${url}/echo`, undefined, { method: "HEAD" })
    ]
    expect((yield* Effect.all(wrong)).map(({ status }) => status)).toEqual([405, 404, 415, 405])
  })

  test("takes a path only as it is written", function* () {
    const { url } = yield* overLocal()
    const get = (path: string) => http(url, undefined, { path })
    const others = ["/JSONRPC/echo", "//jsonrpc/echo", "/%6asonrpc/echo", "/jsonrpc;a", "/jsonrpc#a", `${url}/echo`, "*"]
    for (const path of others) expect([path, (yield* get(path)).status]).toEqual([path, 404])
    for (const name of ["%65cho", "echo;a", "echo/", "/echo", "%zz", "a".repeat(200)]) {
      expect([name, JSON.parse((yield* get(`/jsonrpc/${name}`)).text).error.code]).toEqual([name, -32601])
    }
    const put = (path: string) => http(url, undefined, { path, method: "PUT" })
    expect((yield* Effect.forEach(["/jsonrpc", "/jsonrpc/", "/jsonrpc/echo"], put)).map(({ headers }) => headers.allow))
      .toEqual(["POST", "POST", "GET, POST"])
  })

  test("reads a list as a struct's fields, and converts nothing where it has no schema", function* () {
    const params = Schema.Struct({ a: Schema.optional(Schema.Number), b: Schema.Number, c: Schema.Number })
    const Shop = Service.make("shop", { find: Method.call({ params, result: Schema.Unknown }) })
    yield* serve(Worker.layer(Shop, { find: Effect.succeed }))
    const { url } = yield* overBus({ expose: [Shop, "demo"] })
    expect((yield* json(url, message("shop.find", [1, 2, 3]))).result).toEqual({ b: 1, c: 2, a: 3 })
    expect((yield* json(`${url}/search?page=2`)).error.code).toBe(-32602)
    expect((yield* json(url, message("half", [8]))).error.code).toBe(-32602)
    expect((yield* json(url, message("sum", [8]))).result).toBe(8)
  })

  test("lets no request without an id reach a notification", function* (logs) {
    const heard = []
    const handlers = { ...demo().handlers, changed: () => Effect.sync(() => heard.push("changed")) }
    yield* serve(Worker.layer(Demo, handlers))
    const { url } = yield* listening({ expose: [Demo] })
    const own = yield* listening({ expose: [yield* local(handlers)] })
    for (const each of [url, own.url]) yield* http(each, message("demo.changed", {}, "none"))
    yield* eventually(() => logs.filter((line) => line.startsWith(`Request "demo.changed" failed`)).length === 2)
    expect(heard).toEqual([])
  })

  test("takes any page with a wildcard origin, and checks every client's host once hosts are set", function* () {
    const expose = [yield* local(demo().handlers)]
    // A web request has no peer, so it does not count as one from loopback.
    const ask = (options, headers) =>
      Effect.flatMap(Gateway.httpApp({ expose, ...options }), (app) =>
        Effect.promise(() => HttpApp.toWebHandler(app)(new Request("http://a/jsonrpc/demo.echo", { headers }))))
    const browser = { "user-agent": "Mozilla/5.0", "accept-language": "en" }
    const cases = [
      [{ origins: ["*"] }, { "sec-fetch-site": "cross-site" }, 200],
      [{ origins: ["*"] }, browser, 200],
      [{}, { ...browser, authorization: "Bearer t0k" }, 200],
      [{}, { host: "other.example" }, 200],
      [{ hosts: ["api.example"] }, { host: "other.example" }, 403]
    ]
    for (const [options, headers, status] of cases) expect((yield* ask(options, headers)).status).toBe(status)
    const { headers } = yield* ask({ origins: ["*"] }, { origin: "https://other.example" })
    expect([...headers].filter(([name]) => name.startsWith("access-control")))
      .toEqual([["access-control-allow-origin", "https://other.example"]])
  })

  test("refuses other sites' pages unless they are listed", function* () {
    const { events, port, socketPort, url } = yield* overLocal({
      origins: ["https://shop.example"],
      hosts: ["api.example"]
    })
    const browser = { "user-agent": "Mozilla/5.0", "accept-language": "en" }
    const statuses = (list) =>
      Effect.forEach(
        list,
        (headers) => Effect.map(http(`${url}/echo`, undefined, { headers }), ({ status }) => status)
      )
    const refused = [
      { origin: "https://other.example" },
      { origin: "null" },
      { "origin": `https://127.0.0.1:${port}`, "sec-fetch-site": "cross-site" },
      { "sec-fetch-site": "cross-site" },
      { "sec-fetch-site": "same-site" },
      { "sec-fetch-site": "none", "sec-purpose": "prefetch" },
      { referer: "http://other.example/" },
      { "host": `rebound.example:${port}`, "sec-fetch-site": "same-origin" },
      browser
    ]
    const allowed = [
      { ...browser, "sec-fetch-site": "none" },
      { ...browser, "sec-fetch-site": "same-origin" },
      { ...browser, origin: `http://127.0.0.1:${port}` },
      { "origin": "https://shop.example", "sec-fetch-site": "cross-site" },
      { host: "API.example" },
      { host: "[::1]:80" }
    ]
    expect(yield* statuses(refused)).toEqual(refused.map(() => 403))
    expect(yield* statuses(allowed)).toEqual(allowed.map(() => 200))
    const preflight = (origin) => http(url, undefined, { method: "OPTIONS", headers: { origin } })
    expect(yield* preflight("https://shop.example")).toMatchObject({
      status: 204,
      headers: { "access-control-allow-origin": "https://shop.example" }
    })
    expect((yield* preflight("https://other.example")).headers).not.toHaveProperty("access-control-allow-origin")

    const { closed, socket } = yield* connect(socketPort)
    socket.write(`POST / HTTP/1.1\r\nHost: a\r\n\r\n${message("update", [1])}\n`)
    expect(JSON.parse(yield* closed)).toEqual(unparsed)
    expect(events).toEqual([])
  })

  test("holds clients to its limits", function* () {
    const { port, socketPort, url } = yield* overLocal({ maxRequestSize: 200, maxBatch: 2 })
    const big = message("echo", ["x".repeat(2_000_000)])
    for (const headers of [{}, { "transfer-encoding": "chunked" }]) {
      expect(yield* http(url, big, { headers })).toMatchObject({
        status: 413,
        text: expect.stringContaining("over 200 bytes")
      })
    }
    expect((yield* json(url, "[1,2,3]")).error.data).toContain("at most 2")
    const large = yield* connect(socketPort)
    large.socket.write(big)
    expect(JSON.parse(yield* large.closed).error.code).toBe(-31602)
    expect(String(yield* Effect.flip(listening({ expose: ["a"], port })))).toContain("already in use")

    const hasty = yield* overLocal({ readTimeout: 4000 })
    const slow = [
      [hasty.port, "POST /jsonrpc HTTP/1.1\r\n"],
      [hasty.port, "POST /jsonrpc HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"],
      [hasty.socketPort, "{"]
    ] as const
    const said = yield* Effect.forEach(
      slow,
      ([to, text]) => Effect.flatMap(connect(to), ({ closed, socket }) => (socket.write(text), closed)),
      { concurrency: 3 }
    )
    expect(said).toEqual(["", expect.stringContaining("408"), expect.stringContaining("Parse error")])

    const narrow = yield* overLocal({ maxConnections: 1 })
    const first = yield* connect(narrow.socketPort)
    first.socket.write(message("echo"))
    yield* eventually(() => first.lines().length === 1)
    expect(yield* (yield* connect(narrow.socketPort)).closed).toBe("")
  })

  test("refuses requests when it is full, and has a socket wait", function* () {
    const { events, latch, happened, socketPort, url } = yield* overLocal({ maxBatch: 1000 })
    for (let count = 0; count < 10; count++) yield* http(url, `[${Array(1000).fill(message("wait", {}, "none"))}]`)
    yield* happened("waiting", 10_000)
    const { lines, socket } = yield* connect(socketPort)
    socket.write(message("sum", [1]))
    expect(yield* http(url, message("update", [1], "none"))).toMatchObject({ status: 503 })
    expect(yield* http(url, message("echo"))).toMatchObject({ status: 503, text: expect.stringContaining("-31603") })
    expect([lines().length, events.length]).toEqual([0, 10_000])
    yield* latch.open
    yield* eventually(() => expect(lines()).toEqual([result(1, 1)]))
  })

  test("serves the Promise client", function* () {
    const { url } = yield* overLocal()
    yield* Effect.promise(async () => {
      const connection = await PromiseClient.connect(JsonRpc.layerHttp(url))
      expect(await (await connection.client(Demo)).who(null, { auth: "t0k" })).toMatchObject({ auth: "t0k" })
      await expect(connection.watch(() => {})).rejects.toThrow("Only a bus")
      await connection.close()
    })
  })

  test("answers a client that has half closed, and one that sends far ahead", function* () {
    const { latch, happened, socketPort } = yield* overLocal()
    const { closed, lines, socket } = yield* connect(socketPort)
    socket.end(Array.from({ length: 1200 }, (_, id) => message("wait", {}, id)).join(""))
    yield* happened("waiting", 1000)
    yield* latch.open
    yield* closed
    expect(new Set(lines().filter(({ result }) => result === "done").map(({ id }) => id)).size).toBe(1200)
  })
})

describe("the gateway's HttpApp", () => {
  it.live("works at any path of a user's server, and cancels the call of a client that hangs up", () =>
    withLogs(() =>
      Effect.gen(function* () {
        const { handlers, happened } = demo()
        const app = yield* Gateway.httpApp({ expose: [yield* local(handlers)], maxRequestSize: 200 })
        const server = yield* NodeHttpServer.make(createServer, { host: "127.0.0.1", port: 0 })
        yield* server.serve(HttpRouter.mountApp(HttpRouter.empty, "/api", app))
        const url = `${HttpServer.formatAddress(server.address)}/api`
        expect(yield* json(url, message("demo.sum", [1, 2]))).toEqual(result(3, 1))
        expect(yield* json(`${url}/demo.subtract?minuend=3&subtrahend=1`)).toEqual(result(2, null))
        expect((yield* json(`${url}/demo.who`)).result.trace).toBe(null)
        expect(yield* http(url, message("demo.sum", [], "none"))).toMatchObject({ status: 200, text: "" })
        expect((yield* http(url, "", { headers: { origin: "https://other.example" } })).status).toBe(403)
        const caller = yield* Effect.fork(http(url, message("demo.wait")))
        yield* happened("waiting")
        yield* Fiber.interrupt(caller)
        yield* happened("interrupted")

        const post = (path, body?) =>
          Effect.promise(() =>
            HttpApp.toWebHandler(app)(new Request(`http://localhost${path}`, { method: "POST", body }))
          )
        expect([(yield* post("/jsonrpc/demo.get_data")).status, (yield* post("/jsonrpc", " ".repeat(201))).status])
          .toEqual([200, 413])
      })
    ))
})

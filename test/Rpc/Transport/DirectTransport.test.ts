import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer, Option, Redacted, Schema, Stream, Tracer } from "effect"
import jayson from "jayson"
import * as Http from "node:http"
import * as Net from "node:net"
import { join } from "node:path"
import { Bus, Client, JsonRpc, Method, Service, Worker } from "../../../src/index.js"
import * as BuiltInAuth from "../../../src/Worker/internal/BuiltInAuth.js"
import { eventually, freePort, tempDir } from "../../support/basics.js"
import { serve, start, take } from "../../support/buses.js"
import { certificates } from "../../support/certificates.js"
import { lacks } from "../../support/tools.js"

class Odd extends Schema.TaggedError<Odd>()("Odd", { n: Schema.Number }) {}

const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })
const Maths = Service.make("maths", {
  add: Method.call({ params: Schema.Tuple(Schema.Number, Schema.Number), result: Schema.Number }),
  half: Method.call({ params: Schema.Struct({ n: Schema.Number }), result: Schema.Number, error: Odd }),
  digits: Method.stream({ item: Schema.Number }),
  echo: any,
  missing: any,
  note: Method.notification({ params: Schema.Struct({ text: Schema.String }) })
})

/** Listens on loopback or a path until the scope ends. */
const listening = (server: Net.Server, path?: string) =>
  Effect.gen(function* () {
    const sockets: Array<Net.Socket> = []
    server.on("connection", (socket) => sockets.push(socket.on("error", () => {})))
    yield* Effect.acquireRelease(
      Effect.async<void>((resume) =>
        void server.listen(path ?? { host: "127.0.0.1", port: 0 }, () => resume(Effect.void))
      ),
      () => Effect.sync(() => void (server.close(), sockets.forEach((socket) => socket.destroy())))
    )
    return { sockets, at: `127.0.0.1:${(server.address() as Net.AddressInfo).port}` }
  })

const clientOver = (layer) =>
  Effect.flatMap(Layer.build(layer), (context) => Effect.provide(Client.make(Maths), context))

/** Hands each request to `answer`. */
const httpServer = (answer: (response: Http.ServerResponse, request) => void) =>
  listening(
    Http.createServer(async (request, response) =>
      answer(response, {
        headers: request.headers,
        body: JSON.parse(Buffer.concat(await request.toArray()).toString())
      })
    )
  )

const socketServer = Effect.gen(function* () {
  const requests: Array<{ id: number }> = []
  const server = Net.createServer((socket) =>
    jayson.Utils.parseStream(socket, {}, (_, sent) => sent && requests.push(sent))
  )
  return { requests, ...yield* listening(server) }
})

const ok = (id, result) => JSON.stringify({ jsonrpc: "2.0", id, result })

describe("a client of a jayson server", () => {
  const secure = (kind, layer, scheme) => (server) =>
    Effect.gen(function* () {
      const { ca, server: { cert, key } } = yield* certificates
      const url = `${scheme}://${(yield* listening(server[kind]({ cert: cert.pem, key: key.pem }))).at}`
      const distrusted = yield* Effect.flip(Effect.provide(Client.call("add", [1, 2]), layer(url)))
      expect(distrusted).toMatchObject({ _tag: "TransportError", reason: "Unreachable" })
      return layer({ url, prefix: "", tls: { ca: ca.pem } })
    })
  const transports = {
    "HTTP": (server) =>
      Effect.map(listening(server.http()), ({ at }) => JsonRpc.layerHttp({ url: `http://${at}`, prefix: "" })),
    "TCP": (server) =>
      Effect.map(listening(server.tcp()), ({ at }) => JsonRpc.layerSocket({ url: `tcp://${at}`, prefix: "" })),
    "a Unix socket": (server) =>
      Effect.flatMap(
        tempDir,
        (folder) =>
          Effect.as(
            listening(server.tcp(), join(folder, "a b")),
            JsonRpc.layerSocket({ url: `unix:${folder}/a b`, prefix: "" })
          )
      ),
    "HTTPS": secure("https", JsonRpc.layerHttp, "https"),
    "TLS": secure("tls", JsonRpc.layerSocket, "tls")
  }
  for (const [name, open] of Object.entries(transports)) {
    it.scopedLive.skipIf(name.endsWith("S") && lacks("openssl"))(`works over ${name}`, () =>
      Effect.gen(function* () {
        const notes: Array<unknown> = []
        const layer = yield* open(new jayson.Server({
          "add": ([a, b], done) => done(null, a + b),
          "half": ({ n }, done) =>
            n % 2 ? done({ code: 1, message: "Odd", data: { _tag: "Odd", n } }) : done(null, n / 2),
          "digits": (_, done) => done(null, [3, 1, 4]),
          "echo": (params, done) => done(null, params ?? "none"),
          "any/name": (_, done) => done(null, true),
          "never": () => {},
          "note": (params, done) => done(null, notes.push(params))
        }))
        const maths = yield* clientOver(layer)
        const sums = yield* Effect.forEach([1, 2, 3], (n) => maths.add([n, n]), { concurrency: 3 })
        expect(sums).toEqual([2, 4, 6])
        expect(yield* Effect.flip(maths.half({ n: 3 }))).toEqual(new Odd({ n: 3 }))
        expect(yield* Effect.flip(maths.missing([]))).toMatchObject({ _tag: "MethodNotFound" })
        expect([...yield* Stream.runCollect(maths.digits())]).toEqual([3, 1, 4])
        expect(yield* Effect.forEach([undefined, "蜂 }", { a: [] }], (params) => maths.echo(params))).toEqual(["none", [
          "蜂 }"
        ], { a: [] }])
        expect(yield* Effect.provide(Client.call("any/name"), layer)).toBe(true)
        expect(yield* Effect.flip(Effect.provide(Client.call("never", [], { timeout: 100 }), layer))).toMatchObject({
          _tag: "RequestTimeout"
        })
        expect(yield* Effect.flip(maths.note({ text: "" }, { address: "frontend" }))).toMatchObject({
          _tag: "InvalidRequest"
        })
        yield* maths.note({ text: "hello" })
        yield* eventually(() => expect(notes).toEqual([{ text: "hello" }]))
      }))
  }
})

describe("the HTTP transport", () => {
  it.scopedLive("sends its headers, a prefix, the stated auth and the trace, on connections that it keeps", () =>
    Effect.gen(function* () {
      const { at, sockets } = yield* httpServer((response, request) => response.end(ok(request.body.id, request)))
      const headers = { "X-Key": Redacted.make("k") }
      const maths = yield* clientOver(JsonRpc.layerHttp({ url: `http://me:p%40ss@${at}/rpc`, headers, prefix: "v2" }))
      expect(yield* maths.echo([])).toMatchObject({
        headers: { "x-key": "k", "authorization": `Basic ${btoa("me:p@ss")}`, "content-type": "application/json" },
        body: { method: "v2.echo" }
      })
      const span = Tracer.externalSpan({ traceId: "a".repeat(32), spanId: "b".repeat(16) })
      expect(yield* maths.echo([]).pipe(Client.withAuth(Redacted.make("t0k")), Effect.withParentSpan(span)))
        .toMatchObject({
          headers: { authorization: "Bearer t0k", traceparent: `00-${span.traceId}-${span.spanId}-01` }
        })
      yield* Effect.repeatN(maths.echo([]), 10)
      expect(sockets.length).toBeLessThan(4)
      expect(yield* Effect.flip(Client.withAuth(maths.echo([]), Redacted.make("a\r\nb: c")))).toMatchObject({
        _tag: "InvalidRequest"
      })
    }))

  it.scopedLive("tells a malformed reply, a remote error and a transport failure apart", () =>
    Effect.gen(function* () {
      const { at } = yield* httpServer((response, { body: { params: [status, text] } }) =>
        status === 0
          ? response.destroy()
          : response.writeHead(status, { location: "/" }).end(text ?? " ".repeat(17 * 2 ** 20))
      )
      const maths = yield* clientOver(JsonRpc.layerHttp(`http://${at}`))
      const error = JSON.stringify({ jsonrpc: "2.0", id: 1, error: { code: -32602, message: "Invalid params" } })
      const cases = [
        [200, "<html>"],
        [204, ""],
        [200, ok(2, 1)],
        [400, error],
        [502, "Bad gateway"],
        [307, ""],
        [0],
        [200]
      ]
      expect(yield* Effect.forEach(cases, (params) => Effect.flip(maths.echo(params)))).toMatchObject([
        { _tag: "InvalidResponse" },
        { _tag: "InvalidResponse" },
        { _tag: "InvalidResponse" },
        { _tag: "InvalidParams" },
        { _tag: "TransportError", reason: "Status", status: 502, message: expect.stringContaining("Bad gateway") },
        { _tag: "TransportError", reason: "Status", status: 307 },
        { _tag: "TransportError", reason: "Lost" },
        { _tag: "MessageTooLarge" }
      ])
    }))
})

describe("the socket transport", () => {
  it.scopedLive("matches responses that come out of order, back to back and split, among notifications", () =>
    Effect.gen(function* () {
      const { at, requests, sockets } = yield* socketServer
      const maths = yield* clientOver(JsonRpc.layerSocket(`tcp://${at}`))
      const notes = yield* maths.note.listen
      const gone = yield* Effect.fork(maths.echo([]))
      yield* eventually(() => requests.length === 1)
      const both = yield* Effect.fork(Effect.all([maths.echo([1]), maths.echo([2])], { concurrency: 2 }))
      yield* eventually(() => requests.length === 3)
      yield* Fiber.interrupt(gone)
      const note = JSON.stringify({ jsonrpc: "2.0", method: "maths.note", params: { text: "🐝" } })
      const bytes = Buffer.from(ok(3, "é]") + ok(1, "late") + note + ok(2, "{"))
      sockets[0].setNoDelay(true)
      for (const byte of bytes)
        yield* Effect.async<void>((resume) =>
          void sockets[0].write(Buffer.of(byte), () => setImmediate(resume, Effect.void))
        )
      expect(yield* both).toEqual(["{", "é]"])
      expect(yield* take(notes, 1)).toEqual([{ text: "🐝" }])
    }))

  it.scopedLive("fails all pending calls when the connection is lost or garbled, and connects again", () =>
    Effect.gen(function* () {
      const { at, requests, sockets } = yield* socketServer
      const maths = yield* clientOver(JsonRpc.layerSocket(`tcp://${at}`))
      const faults = [
        [(socket) => socket.destroy(), { _tag: "TransportError", reason: "Lost" }],
        [(socket) => socket.write("HTTP/1.1 400"), { _tag: "InvalidResponse" }],
        [(socket) => socket.write(`["${"x".repeat(17 * 2 ** 20)}`), { _tag: "MessageTooLarge" }]
      ] as const
      for (const [index, [cause, error]] of faults.entries()) {
        const both = yield* Effect.fork(Effect.forEach([1, 2], () => Effect.flip(maths.echo([])), { concurrency: 2 }))
        yield* eventually(() => requests.length === 2 * index + 2)
        cause(sockets[index])
        expect(yield* both).toMatchObject([error, error])
      }
    }))
})

describe("any direct transport", () => {
  it.scopedLive.each([["http", JsonRpc.layerHttp], ["tcp", JsonRpc.layerSocket]] as const)(
    "says why it cannot reach a server, over %s",
    ([scheme, layer]) =>
      Effect.gen(function* () {
        const failure = (url) => Effect.flip(Effect.provide(Client.call("a"), layer(url)))
        expect(yield* failure(`${scheme}://127.0.0.1:${yield* freePort}`))
          .toMatchObject({ reason: "Unreachable", message: expect.stringContaining("ECONNREFUSED") })
        expect(yield* failure("ftp://me:s3cret@127.0.0.1")).toMatchObject({
          reason: "Invalid",
          message: expect.not.stringContaining("s3cret")
        })

        const { at, sockets } = yield* listening(Net.createServer())
        const { close, context } = yield* start(layer(`${scheme}://${at}`))
        const call = Effect.flip(Effect.provide(Client.call("a"), context))
        const pending = yield* Effect.fork(call)
        yield* eventually(() => sockets.length > 0)
        yield* close
        expect([yield* pending, yield* call]).toMatchObject([{ reason: "Closed" }, { reason: "Closed" }])
      })
  )

  it.scopedLive("serves a worker beside its bus, and gets neither inherited auth nor a built-in service's call", () =>
    Effect.gen(function* () {
      const { at } = yield* httpServer((response, { body, headers }) =>
        response.end(ok(body.id, `http ${headers.authorization}`))
      )
      const http = JsonRpc.layerHttp(`http://${at}`)
      const Where = Service.make("where", { am: any })
      const am = (_, { auth }) => Effect.succeed(`bus ${Option.getOrUndefined(Option.map(auth, Redacted.value))}`)
      yield* serve(Worker.layer(Where, { am }))
      yield* serve(Worker.layer(BuiltInAuth.service("where", { am: any }), { am }))
      yield* serve(Worker.layer(
        Service.make("both", { ask: any }),
        Effect.gen(function* () {
          const remote = yield* Effect.provide(Client.make(Where), yield* Layer.build(http))
          const near = yield* Client.make(Where)
          return { ask: () => Effect.orDie(Effect.all([remote.am(null), near.am(null)])) }
        })
      ))
      expect(yield* Client.withAuth(Client.call("both.ask"), Redacted.make("mine"))).toEqual([
        "http undefined",
        "bus mine"
      ])
      expect(yield* Effect.provide(Client.call("_bkpr.where.am"), http)).toBe("bus undefined")
      const inner = yield* Client.call("where.am").pipe(
        Effect.provide(Layer.fresh(Bus.layerMemory)),
        Effect.provide(http),
        Effect.flip
      )
      expect(inner).toMatchObject({ _tag: "MethodNotAvailable" })
    }).pipe(Effect.scoped, Effect.provide(Bus.layerMemory)))
})

import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { statSync } from "node:fs"
import { createServer } from "node:net"
import { join } from "node:path"
import * as HttpConnection from "../../../../src/Pool/Http/HttpConnection.js"
import * as GatewayRoutes from "../../../../src/Pool/Services/Gateway/GatewayRoutes.js"
import * as GatewaySettings from "../../../../src/Pool/Services/Gateway/GatewaySettings.js"
import * as JsonRpcHandler from "../../../../src/Pool/Services/Gateway/JsonRpcHandler.js"
import { SocketConnection } from "../../../../src/Pool/Services/Gateway/SocketConnection.js"
import { eventually, freePort, tempDir } from "../../../support/basics.js"
import { test } from "../../../support/test.js"
import { connect, Demo, demo, listening, local, message, post } from "./support.js"

const gateway = (options = {}) =>
  Effect.gen(function* () {
    const service = demo()
    return { ...service, ...yield* listening({ expose: [yield* local(Demo, service.handlers)], ...options }) }
  })

/** A client's connection, and what `serve` has made of it. */
const accepted = (serve) =>
  Effect.gen(function* () {
    let served
    const port = yield* freePort
    const server = createServer({ allowHalfOpen: true }, (socket) => served = serve(socket.on("error", () => {}), Effect.runFork))
    yield* Effect.acquireRelease(
      Effect.async((resume) => void server.listen(port, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => server.close())
    )
    return { ...yield* connect(port), served: yield* eventually(() => served ?? false) }
  })

describe.concurrent("a gateway's connection", () => {
  test("closes when it is idle over HTTP, and stays open on a socket", function* () {
    const { port, socketPort } = yield* gateway({ readTimeout: 120_000 })
    const [web, plain] = [yield* connect(port), yield* connect(socketPort)]
    web.socket.write(post(message("demo.echo")))
    expect(yield* web.closed).toMatch(/keep-alive: timeout=5\r\n/i)
    plain.socket.write(message("demo.echo", [1]))
    yield* eventually(() => expect(plain.lines()).toMatchObject([{ result: [1] }]))
  })

  test("takes 64 HTTP requests ahead of their responses, and closes at one more", function* () {
    const { events, happened, port } = yield* gateway()
    const { closed, socket } = yield* connect(port)
    socket.write(post(message("demo.wait")).repeat(64))
    yield* happened("waiting", 64)
    expect(socket.closed).toBe(false)
    socket.write(post(message("demo.wait")))
    expect(yield* closed).toBe("")
    yield* happened("interrupted", 64)
    expect(events).toHaveLength(128)
  })

  test("closes where its client takes no response", function* () {
    const big = () => Effect.succeed("x".repeat(12_000_000))
    const expose = [yield* local(Demo, { ...demo().handlers, echo: big })]
    const { port, socketPort } = yield* listening({ expose, readTimeout: 500 })
    const request = message("demo.echo")
    for (const [to, text] of [[port, post(request).repeat(2)], [socketPort, request]]) {
      const { socket } = yield* connect(to)
      socket.pause().write(text)
      // Only a write shows a client that does not read that its connection is gone.
      yield* eventually(() => (socket.write("\r\n"), socket.destroyed))
    }
  })

  test("goes through a Unix socket whose permissions follow the umask", function* () {
    const socketPath = join(yield* tempDir, "rpc.sock")
    yield* gateway({ socketPath })
    expect(statSync(socketPath).mode & 0o777).toBe(0o777 & ~process.umask())
  })

  test("is served until its client can move, where another process goes on with the port", function* () {
    const { latch, handlers, happened } = demo()
    const settings = yield* GatewaySettings.make({ expose: [yield* local(Demo, handlers)] })
    const handler = yield* JsonRpcHandler.make(settings)
    const web = yield* accepted(HttpConnection.make(settings, (request) => GatewayRoutes.handle(handler, request)))
    web.served.drain(true)
    web.socket.write(post(message("demo.echo", [1])))
    expect(yield* web.closed).toMatch(/connection: close\r\n.*"result":\[1\]/s)

    const plain = yield* accepted((socket, fork) => new SocketConnection(socket, handler, fork))
    plain.socket.write(message("demo.wait"))
    yield* happened("waiting")
    plain.served.drain(true)
    plain.socket.write(message("demo.echo", [2]))
    yield* eventually(() => plain.lines().length === 1)
    yield* latch.open
    yield* plain.closed
    expect(plain.lines()).toMatchObject([{ result: [2] }, { result: "done" }])
  })
})

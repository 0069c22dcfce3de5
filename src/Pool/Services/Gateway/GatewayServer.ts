/** The gateway's own listeners, from the first connection to the end of the drain. */
import type * as ConfigError from "effect/ConfigError"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import type { Socket } from "node:net"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { ofType } from "../../../Bus/internal/OptionCheck.js"
import type { ListenError } from "../../../Bus/ListenError.js"
import type { Fork, Serve, Connection } from "../../Http/ConnectionServer.js"
import * as HttpConnection from "../../Http/HttpConnection.js"
import * as PoolApi from "../PoolApi.js"
import { handle, PATH } from "./GatewayRoutes.js"
import { invalid, NUMBER, ofTypes, whole } from "./GatewaySettings.js"
import type { JsonRpcHandler } from "./JsonRpcHandler.js"
import { SocketConnection } from "./SocketConnection.js"

/**
 * Where `Gateway.layer` listens. It always serves HTTP, and serves sockets only if you name one. A port of 0 takes a
 * free one.
 */
export interface ListenOptions {
  /** The address for HTTP and TCP. Default: `"127.0.0.1"`, which only this machine can reach. */
  readonly host?: string | undefined
  /** The port for HTTP. Default: 8000. */
  readonly port?: number | undefined
  /** A TCP port for clients such as `JsonRpc.layerSocket`, which send bare JSON texts. Default: none. */
  readonly socketPort?: number | undefined
  /** The path of a Unix socket for such clients. Default: none. */
  readonly socketPath?: string | undefined
  /** How many connections may be open, over HTTP and sockets together. More are closed at once. Default: 1,024. */
  readonly maxConnections?: number | undefined
}

export interface Urls {
  /** The HTTP endpoint, with its real port, such as `http://127.0.0.1:8000/jsonrpc`. */
  readonly url: string
  /** The sockets that it listens on, such as `tcp://127.0.0.1:8001` and `unix:/run/shop.sock`. */
  readonly socketUrls: ReadonlyArray<string>
}

export const serve = (
  endpoint: JsonRpcHandler,
  options: ListenOptions
): Effect.Effect<Urls, ListenError | ConfigError.ConfigError, Scope.Scope> =>
  Effect.gen(function* () {
    const text = ofType("string")
    yield* ofTypes(options, { host: text, port: NUMBER, socketPort: NUMBER, socketPath: text, maxConnections: NUMBER })
    const { host = "127.0.0.1", socketPath, socketPort } = options
    // Node reads an empty host as every interface.
    if (host === "") return yield* invalid("listen_addr", "expected an address")
    const port = yield* whole("listen_port", options.port ?? 8000, 0, 65_535)
    if (socketPort !== undefined) yield* whole("socket_port", socketPort, 0, 65_535)
    const maxConnections = yield* whole("max_connections", options.maxConnections ?? 1024, 1, 1_000_000)

    const run = yield* Effect.mapInputContext(
      FiberSet.makeRuntime<never>(),
      (context: Context.Context<Scope.Scope>) =>
        Context.omit(Tracer.ParentSpan)(context) as Context.Context<Scope.Scope>
    )
    const fork: Fork = (effect) => run(Effect.interruptible(effect), { immediate: true })
    const sessions = new Map<Socket, Connection>()
    const empty = Effect.unsafeMakeLatch(true)
    const throttle = new LogThrottle(10_000)
    const accept = (serve: Serve) => (socket: Socket): void => {
      socket.on("error", () => {})
      if (sessions.size >= maxConnections) {
        socket.destroy()
        if (!throttle.allows()) return
        return void fork(
          Effect.logWarning(`The gateway refuses connections: it has its max_connections of ${maxConnections}`)
        )
      }
      socket.allowHalfOpen = true
      empty.unsafeClose()
      sessions.set(socket, serve(socket.setNoDelay(true).setKeepAlive(true, 60_000)))
      socket.resume().once("close", () => sessions.delete(socket) && sessions.size === 0 && empty.unsafeOpen())
    }

    const listeners: Array<PoolApi.Listener> = []
    yield* Effect.addFinalizer(() =>
      Effect.gen(function* () {
        const goOn = yield* Effect.forEach(listeners, ({ release }) => release)
        for (const session of sessions.values()) session.drain(goOn.includes(true))
        const waiting = (): number => [...sessions.values()].reduce((sum, { backlog }) => sum + backlog, 0)
        yield* endpoint.activeMessages.withinGrace(empty.await, waiting)
        for (const socket of sessions.keys()) socket.destroy()
      })
    )
    const listen = (name: string, address: PoolApi.Address, serve: Serve): Effect.Effect<string, ListenError> =>
      Effect.uninterruptible(Effect.map(PoolApi.listen(name, address, accept(serve)), (listener) => {
        listeners.push(listener)
        return listener.at
      }))

    const http = HttpConnection.make(endpoint.settings, (request) => handle(endpoint, request), fork)
    const texts: Serve = (socket) => new SocketConnection(socket, endpoint, fork)
    const url = `http://${yield* listen("http", { host, port }, http)}${PATH}`
    const socketUrls = [
      ...socketPort === undefined ? [] : [`tcp://${yield* listen("tcp", { host, port: socketPort }, texts)}`],
      ...socketPath === undefined ? [] : [`unix:${yield* listen("unix", { path: socketPath }, texts)}`]
    ]
    yield* Effect.logInfo(`The gateway listens on ${[url, ...socketUrls].join(" and ")}`)
    return { url, socketUrls }
  })

/** Opens the gateway's HTTP, TCP and Unix listeners. */
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { LogThrottle } from "../../../Bus/internal/LogThrottle.js"
import { ofType } from "../../../Bus/internal/OptionCheck.js"
import type { ListenError } from "../../../Bus/ListenError.js"
import * as ConnectionAcceptor from "../../Http/ConnectionAcceptor.js"
import * as HttpConnection from "../../Http/HttpConnection.js"
import * as SettingCheck from "../internal/SettingCheck.js"
import { handle, PATH } from "./GatewayRoutes.js"
import { checkTypes } from "./GatewaySettings.js"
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

/** A client may close its sending side, and still wait for responses. TCP keep-alive finds those that have vanished. */
const halfOpen = (serve: ConnectionAcceptor.Serve): ConnectionAcceptor.Serve => (socket, fork) => {
  socket.allowHalfOpen = true
  return serve(socket.setKeepAlive(true, 60_000), fork)
}

export const serve = (
  handler: JsonRpcHandler,
  options: ListenOptions
): Effect.Effect<Urls, ListenError | ConfigError, Scope.Scope> =>
  Effect.gen(function* () {
    const [text, whole] = [ofType("string"), ofType("number")]
    yield* checkTypes(options, { host: text, port: whole, socketPort: whole, socketPath: text, maxConnections: whole })
    const { maxConnections = 1024, socketPath, socketPort } = options
    const host = yield* SettingCheck.listenHost(options.host)
    const port = yield* SettingCheck.port("listen_port", options.port ?? 8000)
    if (socketPort !== undefined) yield* SettingCheck.port("socket_port", socketPort)

    const throttle = new LogThrottle(10_000)
    const warning = `The gateway refuses connections: it has its max_connections of ${maxConnections}`
    const listen = yield* ConnectionAcceptor.make({
      maxConnections: yield* SettingCheck.wholeNumber("max_connections", maxConnections, 1, 1_000_000),
      onRefused: Effect.when(Effect.logWarning(warning), () => throttle.allows()),
      letsClientsMove: true,
      limitDrain: (allClosed, backlog) => handler.activeMessages.withinGrace(allClosed, backlog)
    })
    const http = halfOpen(HttpConnection.make(handler.settings, (request) => handle(handler, request)))
    const texts = halfOpen((socket, fork) => new SocketConnection(socket, handler, fork))
    const url = `http://${yield* listen("http", { host, port }, http)}${PATH}`
    const socketUrls = [
      ...socketPort === undefined ? [] : [`tcp://${yield* listen("tcp", { host, port: socketPort }, texts)}`],
      ...socketPath === undefined ? [] : [`unix:${yield* listen("unix", { path: socketPath }, texts)}`]
    ]
    yield* Effect.logInfo(`The gateway listens on ${[url, ...socketUrls].join(" and ")}`)
    return { url, socketUrls }
  })

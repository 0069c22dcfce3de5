/** The broker's listener for MQTT over WebSocket, with its check of the page's origin. */
import * as Http from "node:http"
import * as Https from "node:https"
import type * as Net from "node:net"
import type { TlsOptions } from "node:tls"
import { WebSocketServer } from "ws"
import { quote } from "../internal/SafeText.js"
import * as NodeSocket from "../Mqtt/Socket/NodeSocket.js"
import { HIGH_WATER } from "../Mqtt/Socket/Socket.js"
import type { Listener } from "./BrokerOptions.js"
import type { Engine } from "./Engine.js"
import { MAX_CONNECT_SIZE } from "./Limits.js"
import type { Access } from "./TopicAcl.js"

const SUBPROTOCOL = "mqtt"
const LOOPBACK = /^https?:\/\/(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?$/

const normalize = (origin: string): string => {
  if (origin === "*") return origin
  const url = URL.canParse(origin) ? new URL(origin) : undefined
  if (url !== undefined && url.host !== "" && !url.host.includes("*") && url.pathname.length <= 1) {
    return `${url.protocol}//${url.host}`
  }
  throw new RangeError(`the origin ${JSON.stringify(origin)} must be "*" or look like "https://example.com"`)
}

/** A browser lets any page open a WebSocket to loopback, so with no passwords only its origin keeps other sites out. */
const originCheck = ({ origins, users }: Listener): (origin: string) => boolean => {
  if (origins === undefined) return (origin) => users !== undefined || LOOPBACK.test(origin)
  const allowed = new Set(origins.map(normalize))
  return (origin) => allowed.has("*") || allowed.has(origin)
}

/** `admit` is called for each stream that has finished its handshake. */
export const create = (
  listener: Listener,
  tls: TlsOptions | undefined,
  engine: Engine,
  admit: (stream: Net.Socket) => Access
): Net.Server => {
  const isAllowed = originCheck(listener)
  const webSockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    perMessageDeflate: false,
    autoPong: false,
    // A frame can hold a batch of packets, the last of which may be of the largest size.
    maxPayload: engine.limits.maxPacketSize + 2 * HIGH_WATER,
    handleProtocols: () => SUBPROTOCOL,
    verifyClient: ({ origin, req }, done) => {
      const refuse = (status: number, why: string): void => {
        engine.log.warn("refused connections", () => `refused a WebSocket from ${req.socket.remoteAddress}: ${why}`)
        done(false, status, why, { "Content-Type": "text/plain; charset=utf-8" })
      }
      const offered = req.headers["sec-websocket-protocol"]?.split(",").map((name) => name.trim())
      if (origin !== undefined && !isAllowed(origin)) refuse(403, `the origin ${quote(origin)} is not in "origins"`)
      else if (!offered?.includes(SUBPROTOCOL)) refuse(400, `the subprotocol "${SUBPROTOCOL}" was not offered`)
      else done(true)
    }
  })

  const onRequest: Http.RequestListener = (_request, response) => {
    response.writeHead(426, { "Upgrade": "websocket", "Connection": "close", "Content-Type": "text/plain" })
    response.end("This port speaks MQTT 5 over WebSocket.\n")
  }
  const server = tls === undefined ? Http.createServer(onRequest) : Https.createServer(tls, onRequest)

  return server.on("upgrade", (request: Http.IncomingMessage, _stream, head: Buffer) => {
    const stream = request.socket
    webSockets.handleUpgrade(request, stream, head, (webSocket) => {
      const { login, peer } = admit(stream)
      // `ws` collects a whole frame before the engine sees any of it, so frames are limited until the login.
      let isLoggedIn = false
      let received = 0
      stream.on("data", (chunk) => {
        if (!isLoggedIn && (received += chunk.length) > 2 * MAX_CONNECT_SIZE) webSocket.terminate()
      })
      webSocket.on("ping", (data) => webSocket.bufferedAmount < HIGH_WATER && webSocket.pong(data))
      engine.accept(NodeSocket.fromWebSocket(webSocket), {
        peer,
        login: (username, password) => {
          const grant = login(username, password)
          isLoggedIn = grant !== undefined
          return grant
        }
      })
    })
  })
}

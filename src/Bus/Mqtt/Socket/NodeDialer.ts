/** Outgoing connections in Node. TLS and WebSocket code is loaded only by those who use it. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Net from "node:net"
import type * as Tls from "node:tls"
import { BusError } from "../../BusError.js"
import type { TlsOptions } from "../../BusOptions.js"
import type { Dial } from "./Endpoint.js"
import * as NodeSocket from "./NodeSocket.js"
import type { Socket } from "./Socket.js"

type Connect = () => readonly [Net.Socket, () => Socket]

const streamDial = (connect: Connect, opened: "connect" | "secureConnect"): Dial => (onOpen, onError) => {
  const [stream, toSocket] = connect()
  stream.on("error", onError).once(opened, () => {
    stream.off("error", onError)
    onOpen(toSocket())
  })
  return () => void stream.destroy()
}

export const secureOptions = (host: string, options: TlsOptions = {}): Effect.Effect<Tls.ConnectionOptions, BusError> =>
  Effect.tryMap(Effect.promise(() => import("node:tls")), {
    try: (tls) => ({
      secureContext: tls.createSecureContext({
        ca: options.ca,
        cert: options.cert,
        key: options.key && Redacted.value(options.key)
      }),
      servername: options.serverName ?? (Net.isIP(host) === 0 ? host : undefined),
      rejectUnauthorized: options.verify ?? true
    }),
    catch: (cause) =>
      new BusError({ reason: "Invalid", message: `The TLS certificate or key cannot be used: ${String(cause)}` })
  })

export const dialer = (options: TlsOptions | undefined) => (url: URL): Effect.Effect<Dial, BusError> =>
  Effect.gen(function* () {
    const address = { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(url.port) }
    if (url.protocol === "mqtt:") return streamDial(() => NodeSocket.connect(address), "connect")

    const secure = url.protocol === "ws:" ? {} : yield* secureOptions(address.host, options)
    if (url.protocol === "mqtts:") {
      const tls = yield* Effect.promise(() => import("node:tls"))
      return streamDial(() => {
        const stream = tls.connect({ ...address, ...secure })
        return [stream, () => NodeSocket.fromStream(stream)]
      }, "secureConnect")
    }

    const { WebSocket } = yield* Effect.promise(() => import("ws"))
    return (onOpen, onError) => {
      const webSocket = new WebSocket(url, "mqtt", { ...secure as object, perMessageDeflate: false }).on(
        "error",
        onError
      )
      webSocket.once("open", () => onOpen(NodeSocket.fromWebSocket(webSocket.off("error", onError))))
      return () => webSocket.terminate()
    }
  })

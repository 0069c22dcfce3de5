/** Outgoing connections in Node. TLS and WebSocket code is loaded only by those who use it. */
import * as Effect from "effect/Effect"
import type * as Net from "node:net"
import type { BusError } from "../../BusError.js"
import type { TlsOptions } from "../../BusOptions.js"
import { secureOptions } from "../../internal/Tls.js"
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

/** The client's transport over a lasting TCP, TLS or Unix socket. The first request after a loss connects again. */
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Net from "node:net"
import { BusError } from "../../../Bus/BusError.js"
import type { TlsOptions } from "../../../Bus/BusOptions.js"
import { StreamBuffer } from "../../../Bus/internal/StreamBuffer.js"
import { Timers } from "../../../Bus/internal/Timers.js"
import { secureOptions } from "../../../Bus/internal/Tls.js"
import { round } from "../../Codec/Json/LongInteger.js"
import * as MethodName from "../../internal/MethodName.js"
import type * as RpcError from "../../RpcError.js"
import * as DirectTransport from "../DirectTransport.js"
import type { Notification, Transport } from "../Transport.js"
import { type Listener, type Server, ServerConnection } from "./ServerConnection.js"

/** The options of `JsonRpc.layerSocket`. Pass them in place of a URL to add a prefix or TLS settings. */
export interface Options extends DirectTransport.Options {
  /** `tcp://HOST:PORT`, `tls://HOST:PORT` or `unix:PATH`. */
  readonly url: string | Redacted.Redacted
  /** A private authority or a client certificate, for a `tls://` URL. */
  readonly tls?: TlsOptions | undefined
}

const isValid = ({ hostname, pathname, port, protocol }: URL): boolean =>
  protocol === "unix:" ? hostname === "" && pathname !== "" : /^(tcp|tls):$/.test(protocol) && port !== ""

const serverOf = Effect.fnUntraced(function* (options: Options) {
  yield* DirectTransport.checkOptions(options)
  const url = yield* DirectTransport.parseUrl(options.url, isValid, "tcp://HOST:PORT, tls://HOST:PORT or unix:PATH")
  const address = url.protocol === "unix:"
    ? { path: (yield* Effect.promise(() => import("node:querystring"))).unescape(url.pathname) }
    : { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(url.port) }
  const label = address.path ?? `${url.protocol}//${url.host}`
  if (url.protocol !== "tls:") {
    if (options.tls !== undefined) return yield* DirectTransport.invalid(`TLS options need a tls:// URL, and this is ${label}`)
    return { label, connect: () => Net.connect(address), opened: "connect" } satisfies Server
  }
  const secure = yield* Effect.mapError(
    secureOptions(address.host!, options.tls),
    ({ message }) => DirectTransport.invalid(message)
  )
  const tls = yield* Effect.promise(() => import("node:tls"))
  return { label, connect: () => tls.connect({ ...address, ...secure }), opened: "secureConnect" } satisfies Server
})

export const make = (options: Options): Effect.Effect<Transport, RpcError.TransportError, Scope.Scope> =>
  Effect.gen(function* () {
    const server = yield* serverOf(options)
    const timers = yield* Timers.make
    /** The first takes new requests. Any other is finishing its calls at a server that is stopping. */
    let connections: ReadonlyArray<ServerConnection> = []
    let isReleased = false
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        isReleased = true
        for (const connection of connections) connection.end(DirectTransport.closed(server.label))
      })
    )
    const current = (): ServerConnection => {
      if (!connections[0]?.takesRequests)
        connections = [new ServerConnection(server, timers), ...connections.filter(({ isEnded }) => !isEnded)]
      return connections[0]!
    }

    const listen: Transport["listen"] = Effect.fnUntraced(function* (pattern, isExact) {
      if (isReleased) return yield* new BusError({ reason: "Closed", message: DirectTransport.closed(server.label).message })
      const queue = new StreamBuffer<Notification>()
      const { listeners, isOpen } = current()
      const settled = Effect.unsafeMakeLatch(isOpen)
      let failure: BusError | undefined
      const listener: Listener = {
        onOpen: () => settled.unsafeOpen(),
        onNotification: ({ method, params }, size) =>
          MethodName.matches(pattern, method)
          && queue.offer({ method, params: isExact ? params : round(params) }, size),
        onEnd: ({ message }) => {
          queue.end(failure = new BusError({ reason: isReleased ? "Closed" : "Unreachable", message }))
          settled.unsafeOpen()
        }
      }
      listeners.add(listener)
      yield* Effect.addFinalizer(() => Effect.sync(() => void (listeners.delete(listener), queue.end())))
      yield* settled.await
      return failure === undefined ? queue.stream((notification) => notification) : yield* failure
    })

    return DirectTransport.toTransport({
      send: (request, params, isCall) =>
        Effect.async((resume) =>
          isReleased
            ? resume(DirectTransport.closed(server.label))
            : Effect.sync(current().send(request, params, isCall, resume))
        ),
      listen
    }, options)
  })

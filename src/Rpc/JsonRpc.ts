/** JSON-RPC 2.0 servers that are not on a bus: layers that put `Client` on HTTP or a socket, and a bare client core. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type { TransportError } from "./RpcError.js"
import * as CurrentTransport from "./Transport/CurrentTransport.js"
import type { HttpOptions } from "./Transport/Http/TlsHttpClient.js"
import type { Options as SocketOptions } from "./Transport/Socket/SocketTransport.js"

export { type Call, type Core, makeCore, type Message, type Params, type Received } from "./Transport/CallTracker.js"
export type { HttpOptions, SocketOptions }

type Url = string | Redacted.Redacted

const isUrl = (target: unknown): target is Url => typeof target === "string" || Redacted.isRedacted(target)

/** Has clients POST their requests to a URL, over connections that are kept alive. */
export const layerHttp = (target: Url | HttpOptions): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(Effect.gen(function* () {
    const options: HttpOptions = isUrl(target) ? { url: target } : target
    const { make } = yield* Effect.promise(() => import("./Transport/Http/HttpTransport.js"))
    if (options?.tls === undefined) return yield* make(options)
    const { client } = yield* Effect.promise(() => import("./Transport/Http/TlsHttpClient.js"))
    return yield* make(options, yield* client(options))
  }))

/** Has clients share one connection. The first request opens it, and so does the first after a loss. */
export const layerSocket = (target: Url | SocketOptions): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(Effect.flatMap(
    Effect.promise(() => import("./Transport/Socket/SocketTransport.js")),
    ({ make }) => make(isUrl(target) ? { url: target } : target)
  ))

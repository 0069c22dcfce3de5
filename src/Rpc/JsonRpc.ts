/**
 * Calls JSON-RPC 2.0 servers that are not on a bus, such as a gateway or a third party's API.
 *
 * Provide `layerHttp` or `layerSocket` in place of a `Bus` layer, and `Client` and `PromiseClient` work over it. For a
 * batch or a transport of your own, use `makeCore`. To serve JSON-RPC over HTTP, see `Gateway` in
 * `effect-beekeeper/gateway`.
 */
declare module "./JsonRpc.js" {}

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

/**
 * Makes clients send each request as an HTTP POST to a URL, over connections that are kept alive.
 *
 * Use it for a gateway or any other JSON-RPC 2.0 server. It does not connect before the first request, and it never
 * sends a request again. An HTTP server cannot send notifications: to listen for them, use `layerSocket` or a bus.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Client, JsonRpc } from "effect-beekeeper"
 *
 * const price = Client.call("shop.prices.get", { sku: "honey" }).pipe(
 *   Effect.provide(JsonRpc.layerHttp("http://127.0.0.1:8000/jsonrpc"))
 * )
 * ```
 */
export const layerHttp = (target: Url | HttpOptions): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(Effect.gen(function* () {
    const options: HttpOptions = isUrl(target) ? { url: target } : target
    const { make } = yield* Effect.promise(() => import("./Transport/Http/HttpTransport.js"))
    if (options?.tls === undefined) return yield* make(options)
    const { client } = yield* Effect.promise(() => import("./Transport/Http/TlsHttpClient.js"))
    return yield* make(options, yield* client(options))
  }))

/**
 * Makes clients share one TCP, TLS or Unix socket to a JSON-RPC 2.0 server.
 *
 * Use it for a server that has no HTTP, or that sends notifications. The first request opens the connection. If it is
 * lost, every pending call fails with a `TransportError`, and the next request connects again. A socket carries no
 * authentication data: for that, use `layerHttp`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Client, JsonRpc } from "effect-beekeeper"
 *
 * const price = Client.call("shop.prices.get", { sku: "honey" }).pipe(
 *   Effect.provide(JsonRpc.layerSocket("tcp://127.0.0.1:8001"))
 * )
 * ```
 */
export const layerSocket = (target: Url | SocketOptions): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(Effect.flatMap(
    Effect.promise(() => import("./Transport/Socket/SocketTransport.js")),
    ({ make }) => make(isUrl(target) ? { url: target } : target)
  ))

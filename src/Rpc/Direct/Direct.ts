/** JSON-RPC 2.0 servers that are not on a bus: layers that put `Client` on HTTP or a socket, and a bare client core. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type { TlsOptions } from "../../Bus/BusOptions.js"
import type { TransportError } from "../RpcError.js"
import * as Selection from "../Selection.js"
import type * as Http from "./Http.js"
import type * as Socket from "./Socket.js"

export { type Call, type Core, makeCore, type Message, type Params, type Received } from "./Core.js"
export type { Options as SocketOptions } from "./Socket.js"

/** Where an HTTP server is, and what to send it. */
export interface HttpOptions extends Http.Options {
  /** For `https://`, without a `client`. */
  readonly tls?: TlsOptions | undefined
}

type Url = string | Redacted.Redacted

const isUrl = (target: unknown): target is Url => typeof target === "string" || Redacted.isRedacted(target)

/** Has clients POST their requests to a URL, over connections that are kept alive. */
export const layerHttp = (target: Url | HttpOptions): Layer.Layer<Selection.Transport, TransportError> =>
  Selection.layer(Effect.gen(function* () {
    const options: HttpOptions = isUrl(target) ? { url: target } : target
    const { make } = yield* Effect.promise(() => import("./Http.js"))
    if (options?.tls === undefined) return yield* make(options)
    const { client } = yield* Effect.promise(() => import("./Https.js"))
    return yield* make(options, yield* client(options))
  }))

/** Has clients share one connection. The first request opens it, and so does the first after a loss. */
export const layerSocket = (target: Url | Socket.Options): Layer.Layer<Selection.Transport, TransportError> =>
  Selection.layer(Effect.flatMap(
    Effect.promise(() => import("./Socket.js")),
    ({ make }) => make(isUrl(target) ? { url: target } : target)
  ))

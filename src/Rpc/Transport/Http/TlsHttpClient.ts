/** An HTTP client with TLS options of its own, which `fetch` does not take. */
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import type { HttpClient } from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { TlsOptions } from "../../../Bus/BusOptions.js"
import { secureOptions } from "../../../Bus/internal/Tls.js"
import type { TransportError } from "../../RpcError.js"
import * as DirectTransport from "../DirectTransport.js"
import type * as HttpTransport from "./HttpTransport.js"

/** The options of `JsonRpc.layerHttp` in Node. Pass them in place of a URL to add headers, a prefix or TLS settings. */
export interface HttpOptions extends HttpTransport.Options {
  /** A private authority or a client certificate, for an `https://` URL. It cannot be combined with `client`. */
  readonly tls?: TlsOptions | undefined
}

/** Under the 5 s after which many servers close an idle connection, so that no request races with that. */
const IDLE_MILLIS = 4_000

export const client = (options: HttpOptions): Effect.Effect<Layer.Layer<HttpClient>, TransportError> =>
  Effect.gen(function* () {
    yield* DirectTransport.checkOptions(options)
    if (options.client !== undefined) return yield* DirectTransport.invalid(`Give either "tls" or "client"`)
    const url = yield* DirectTransport.parseUrl(
      options.url,
      ({ protocol }) => protocol === "https:",
      "https://, with TLS options"
    )
    const secure = yield* secureOptions(url.hostname.replace(/^\[|\]$/g, ""), options.tls).pipe(
      Effect.mapError(({ message }) => DirectTransport.invalid(message))
    )
    const agent = NodeHttpClient.makeAgentLayer({ ...secure, keepAlive: true, timeout: IDLE_MILLIS })
    return Layer.provide(Layer.fresh(NodeHttpClient.layerWithoutAgent), agent)
  })

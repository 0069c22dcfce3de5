/** An HTTP client with TLS options of its own, which `fetch` does not take. */
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import type { HttpClient } from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { secureOptions } from "../../../Bus/internal/Tls.js"
import type { HttpOptions } from "../../JsonRpc.js"
import type { TransportError } from "../../RpcError.js"
import * as DirectTransport from "../DirectTransport.js"

/** Under the 5 s after which many servers close an idle connection, so that no request meets that closing. */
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

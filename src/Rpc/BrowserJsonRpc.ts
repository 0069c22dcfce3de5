/**
 * Calls JSON-RPC 2.0 servers over HTTP from a browser, with no broker.
 *
 * Provide `layerHttp` in place of `Bus.layer`, and `Client` and `PromiseClient` work over it. For a batch or a
 * transport of your own, use `makeCore`.
 */
declare module "./BrowserJsonRpc.js" {}

import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type { TransportError } from "./RpcError.js"
import * as CurrentTransport from "./Transport/CurrentTransport.js"
import * as HttpTransport from "./Transport/Http/HttpTransport.js"

export { type Call, type Core, makeCore, type Message, type Params, type Received } from "./Transport/CallTracker.js"
export type { Options as HttpOptions } from "./Transport/Http/HttpTransport.js"

/**
 * Makes clients send each request as an HTTP POST to a URL, with `fetch`.
 *
 * Use it for a gateway or any other JSON-RPC 2.0 server. The URL must be absolute, and a gateway at another origin must
 * list the page's in `origins`. An HTTP server cannot send notifications: to listen for them, use `Bus.layer`.
 *
 * @example
 * ```ts
 * import { JsonRpc, PromiseClient } from "effect-beekeeper/browser"
 *
 * const connection = await PromiseClient.connect(JsonRpc.layerHttp("https://shop.example/jsonrpc"))
 * console.log(await connection.call("shop.prices.get", { sku: "honey" }))
 * ```
 */
export const layerHttp = (
  target: string | Redacted.Redacted | HttpTransport.Options
): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(
    HttpTransport.make(typeof target === "string" || Redacted.isRedacted(target) ? { url: target } : target)
  )

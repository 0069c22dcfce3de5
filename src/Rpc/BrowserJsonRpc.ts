/** JSON-RPC 2.0 servers that are not on a bus, as far as a browser can reach them. */
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type { TransportError } from "./RpcError.js"
import * as CurrentTransport from "./Transport/CurrentTransport.js"
import * as HttpTransport from "./Transport/Http/HttpTransport.js"

export { type Call, type Core, makeCore, type Message, type Params, type Received } from "./Transport/CallTracker.js"
export type { Options as HttpOptions } from "./Transport/Http/HttpTransport.js"

/** Has clients POST their requests to a URL. */
export const layerHttp = (
  target: string | Redacted.Redacted | HttpTransport.Options
): Layer.Layer<CurrentTransport.Transport, TransportError> =>
  CurrentTransport.layer(HttpTransport.make(typeof target === "string" || Redacted.isRedacted(target) ? { url: target } : target))

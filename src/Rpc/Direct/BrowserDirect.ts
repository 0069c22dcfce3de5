/** JSON-RPC 2.0 servers that are not on a bus, as far as a browser can reach them. */
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import type { TransportError } from "../RpcError.js"
import * as Selection from "../Selection.js"
import * as Http from "./Http.js"

export { type Call, type Core, makeCore, type Message, type Params, type Received } from "./Core.js"
export type { Options as HttpOptions } from "./Http.js"

/** Has clients POST their requests to a URL. */
export const layerHttp = (
  target: string | Redacted.Redacted | Http.Options
): Layer.Layer<Selection.Transport, TransportError> =>
  Selection.layer(Http.make(typeof target === "string" || Redacted.isRedacted(target) ? { url: target } : target))

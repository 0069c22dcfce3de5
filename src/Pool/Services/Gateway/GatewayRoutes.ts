/** The gateway's HTTP routes, for its own server and for the `HttpApp` alike. */
import * as Effect from "effect/Effect"
import type * as Tracer from "effect/Tracer"
import { NULL_ID } from "../../../Rpc/Codec/RpcMessage.js"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { failure } from "../../../Worker/Serving/ErrorResponse.js"
import * as CrossSiteCheck from "../../Http/CrossSiteCheck.js"
import * as ClientMessage from "./ClientMessage.js"
import * as GatewayMetrics from "./GatewayMetrics.js"
import { busy, type JsonRpcHandler, type Reply } from "./JsonRpcHandler.js"
import { print } from "./ResponseText.js"

export const PATH = "/jsonrpc"

export type BodyFault = "too large" | "too slow" | "cut off" | "one too many"

export interface Request {
  readonly method: string
  readonly url: string
  readonly headers: CrossSiteCheck.Headers
  readonly peer: string | undefined
  /** Within the gateway's limits of size and time. */
  readonly body: Effect.Effect<Uint8Array, BodyFault>
  /** The server's own span for it, where spans are collected. */
  readonly span?: Tracer.AnySpan | undefined
}

export interface Response {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  readonly text: string
}

const ALWAYS = { "cache-control": "no-store", "x-content-type-options": "nosniff", "vary": "origin" }

const JSON_TYPE = { "content-type": "application/json" }

/** The body may be unread, and is not worth reading. */
const refuse = (status: number, text: string, headers: Response["headers"] = {}): Response => ({
  status,
  headers: { "content-type": "text/plain; charset=utf-8", "connection": "close", ...headers },
  text: `${text}\n`
})

const toResponse = ({ status, text }: Reply): Response => ({
  status: status ?? 200,
  headers: {
    ...text !== undefined && JSON_TYPE,
    ...status === 401 && { "www-authenticate": `Bearer error="invalid_token"` }
  },
  text: text === undefined ? "" : `${text}\n`
})

export const tooLarge = ({ settings }: JsonRpcHandler): string =>
  print(
    NULL_ID,
    GatewayMetrics.refused(
      failure(new RpcError.MessageTooLarge({ data: `the request is over ${settings.maxRequestSize} bytes` }))
    )
  )

const onFault = (endpoint: JsonRpcHandler, fault: BodyFault): Response => {
  if (fault === "too large") return refuse(413, tooLarge(endpoint), JSON_TYPE)
  if (fault === "one too many") return refuse(503, print(NULL_ID, GatewayMetrics.refused(busy)), JSON_TYPE)
  return fault === "too slow"
    ? refuse(408, `The body did not arrive within ${endpoint.settings.readMillis / 1000} s`)
    : refuse(400, "The body was cut off")
}

const PREFLIGHT: Response = {
  status: 204,
  headers: {
    "access-control-allow-methods": "GET, POST",
    "access-control-allow-headers": "authorization, content-type, traceparent, tracestate, b3",
    "access-control-max-age": "600"
  },
  text: ""
}

const route = (endpoint: JsonRpcHandler, request: Request): Effect.Effect<Response, BodyFault> =>
  Effect.gen(function* () {
    const { headers, method, url } = request
    const refusal = CrossSiteCheck.check(endpoint.settings, headers, request.peer)
    if (refusal !== undefined) return refuse(403, refusal)
    const [, name, search = ""] = /^\/jsonrpc(?:\/([^?]*))?(?:\?(.*))?$/.exec(url) ?? [undefined, null]
    if (name === null) return refuse(404, `The gateway is at ${PATH}`)
    if (method === "OPTIONS") return PREFLIGHT
    if (method !== "POST" && (method !== "GET" || !name)) {
      const hint =
        `POST JSON-RPC to ${PATH}, or GET ${PATH}/METHOD?name=value. ${PATH}/rpc.discover lists the methods.`
      return refuse(405, hint, { allow: name ? "GET, POST" : "POST" })
    }
    const { authorization = "" } = headers
    const token = /^bearer +([\x21-\x7e][\x20-\x7e]*)$/i.exec(authorization)?.[1]
    if (token === undefined && /^bearer\s+\S/i.test(authorization))
      return refuse(400, "A bearer token is printable ASCII")
    const origin = { token, parent: request.span ?? Tracing.fromTraceparent(headers.traceparent) }

    if (Number(headers["content-length"]) > endpoint.settings.maxRequestSize)
      return yield* Effect.fail("too large" as const)
    const body = method === "POST" ? yield* request.body : new Uint8Array()
    // Whatever the content type: `curl -d` calls its JSON a form.
    if (!name) return toResponse(yield* endpoint.serve(ClientMessage.ofJson(body, endpoint.settings.maxBatch), origin))
    if (body.length > 0 && !/^application\/x-www-form-urlencoded\s*(;|$)/i.test(headers["content-type"] ?? "")) {
      return refuse(415, `${PATH}/METHOD takes application/x-www-form-urlencoded. JSON goes to ${PATH}.`)
    }
    const form = `${search}&${new TextDecoder().decode(body)}`
    return toResponse(yield* endpoint.serve(ClientMessage.ofQuery(name, form), origin))
  })

export const handle = (endpoint: JsonRpcHandler, request: Request): Effect.Effect<Response> => {
  const { origin } = request.headers
  const cors = origin !== undefined && CrossSiteCheck.isListed(endpoint.settings, origin)
    && { "access-control-allow-origin": origin }
  return route(endpoint, request).pipe(
    Effect.catchAll((fault) => Effect.succeed(onFault(endpoint, fault))),
    Effect.catchAllDefect((defect) =>
      Effect.as(Effect.logError("The gateway hit a bug", defect), refuse(500, "Internal error"))
    ),
    Effect.map((response) => ({ ...response, headers: { ...ALWAYS, ...cors, ...response.headers } }))
  )
}

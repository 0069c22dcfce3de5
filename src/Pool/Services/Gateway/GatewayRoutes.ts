/** The gateway's HTTP routes, for its own server and for the `HttpApp` alike. */
import * as Effect from "effect/Effect"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import * as CrossSiteCheck from "../../Http/CrossSiteCheck.js"
import { refuse, type Request, type Response } from "../../Http/HttpMessage.js"
import type { BodyError } from "../../Http/RequestBody.js"
import * as RouteTable from "../../Http/RouteTable.js"
import * as ClientMessage from "./ClientMessage.js"
import type { Settings } from "./GatewaySettings.js"
import type { JsonRpcHandler, Reply } from "./JsonRpcHandler.js"
import * as ResponseText from "./ResponseText.js"

export const PATH = "/jsonrpc"

const findRoute = RouteTable.make([
  [["POST"], PATH, "json"],
  [["POST"], `${PATH}/`, "json"],
  [["GET", "POST"], `${PATH}/*`, "form"]
])

const USAGE = `POST JSON-RPC to ${PATH}, or GET ${PATH}/METHOD?name=value. ${PATH}/rpc.discover lists the methods.`

const ALWAYS = { "cache-control": "no-store", "x-content-type-options": "nosniff", "vary": "origin" }

const JSON_TYPE = { "content-type": "application/json" }

const PREFLIGHT = {
  "access-control-allow-methods": "GET, POST",
  "access-control-allow-headers": "authorization, content-type, traceparent, tracestate, b3",
  "access-control-max-age": "600"
}

const toResponse = ({ status, text }: Reply): Response => ({
  status: status ?? 200,
  headers: {
    ...text !== undefined && JSON_TYPE,
    ...status === 401 && { "www-authenticate": `Bearer error="invalid_token"` }
  },
  text: text === undefined ? "" : `${text}\n`
})

const refuseBody = ({ maxRequestSize, readMillis }: Settings, error: BodyError): Response => {
  if (error === "too large") return refuse(413, ResponseText.tooLarge(maxRequestSize), JSON_TYPE)
  if (error === "one too many") return refuse(503, ResponseText.refusal(ResponseText.busy), JSON_TYPE)
  if (error === "too slow") return refuse(408, `The body did not arrive within ${readMillis / 1000} s`)
  return refuse(400, "The body was cut off")
}

const respond = Effect.fnUntraced(function* (
  { serve, settings }: JsonRpcHandler,
  request: Request
): Effect.fn.Return<Response, BodyError> {
  const { headers, method, url } = request
  const refusal = CrossSiteCheck.check(settings, headers, request.peer)
  if (refusal !== undefined) return refuse(403, refusal)
  const route = findRoute(method, url)
  if (route === undefined) return refuse(404, `The gateway is at ${PATH}`)
  if (method === "OPTIONS") return { status: 204, headers: PREFLIGHT, text: "" }
  if (route.target === undefined) return refuse(405, USAGE, { allow: route.allow })
  const { authorization = "" } = headers
  const auth = /^bearer +([\x21-\x7e][\x20-\x7e]*)$/i.exec(authorization)?.[1]
  if (!auth && /^bearer\s+\S/i.test(authorization)) return refuse(400, "A bearer token is printable ASCII")
  const claimed = { auth, parent: request.span ?? Tracing.fromTraceparent(headers.traceparent) }

  if (Number(headers["content-length"]) > settings.maxRequestSize) return refuseBody(settings, "too large")
  const body = method === "POST" ? yield* request.body : new Uint8Array()
  // The content type is not checked, since `curl -d` sends its JSON as a form.
  if (route.target === "json") return toResponse(yield* serve(ClientMessage.ofJson(body, settings.maxBatch), claimed))
  if (body.length > 0 && !/^application\/x-www-form-urlencoded\s*(;|$)/i.test(headers["content-type"] ?? "")) {
    return refuse(415, `${PATH}/METHOD takes application/x-www-form-urlencoded. JSON goes to ${PATH}.`)
  }
  const form = `${route.query}&${new TextDecoder().decode(body)}`
  return toResponse(yield* serve(ClientMessage.ofQuery(route.wildcard, form), claimed))
})

export const handle = (handler: JsonRpcHandler, request: Request): Effect.Effect<Response> => {
  const { origin } = request.headers
  const cors = origin !== undefined && CrossSiteCheck.isListed(handler.settings, origin)
    && { "access-control-allow-origin": origin }
  return respond(handler, request).pipe(
    Effect.catchAll((error) => Effect.succeed(refuseBody(handler.settings, error))),
    Effect.catchAllDefect((defect) =>
      Effect.as(Effect.logError("The gateway hit a bug", defect), refuse(500, "Internal error"))
    ),
    Effect.map(({ headers, status, text }) => ({ status, headers: Object.assign({}, ALWAYS, cors, headers), text }))
  )
}

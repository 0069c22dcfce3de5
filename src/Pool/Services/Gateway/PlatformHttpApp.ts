/** The gateway's routes as an `HttpApp`. */
import type * as HttpApp from "@effect/platform/HttpApp"
import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import { RequestBody } from "../../Http/RequestBody.js"
import * as GatewayRoutes from "./GatewayRoutes.js"
import type { Settings } from "./GatewaySettings.js"
import type { JsonRpcHandler } from "./JsonRpcHandler.js"

const bodyOf = (request: HttpServerRequest, settings: Settings): Effect.Effect<Uint8Array, GatewayRoutes.BodyFault> =>
  Effect.suspend(() => {
    const body = new RequestBody(settings.maxRequestSize)
    const read = Stream.runForEach(Stream.mapError(request.stream, () => "cut off" as const), (part) => {
      const fault = body.add(part)
      return fault === undefined ? Effect.void : Effect.fail(fault)
    })
    return read.pipe(
      // A web request without a body has no stream to read.
      Effect.catchIf(
        (fault) => fault === "cut off" && request.source instanceof Request && request.source.body === null,
        () => Effect.void
      ),
      Effect.timeoutFail({ duration: settings.readMillis, onTimeout: () => "too slow" as const }),
      Effect.map(() => body.take()),
      Effect.onError(() => Effect.sync(() => body.take()))
    )
  })

export const make = (endpoint: JsonRpcHandler): HttpApp.Default =>
  Effect.withFiberRuntime<HttpServerResponse.HttpServerResponse, never, HttpServerRequest>((fiber) => {
    const request = Context.unsafeGet(fiber.currentContext, HttpServerRequest)
    // A router takes off the path that it has mounted the app at.
    const url = /^\/jsonrpc($|[/?])/.test(request.url) ? request.url : GatewayRoutes.PATH + request.url
    return GatewayRoutes.handle(endpoint, {
      method: request.method,
      url,
      headers: request.headers,
      peer: Option.getOrUndefined(request.remoteAddress),
      body: bodyOf(request, endpoint.settings),
      span: Tracing.isInstalled(fiber.currentTracer) ? fiber.currentSpan : undefined
    }).pipe(
      // The server makes a span even where nobody collects it, and a worker's would have that for a parent.
      Effect.mapInputContext((context: Context.Context<never>) => Context.omit(Tracer.ParentSpan)(context)),
      // The server runs an app uninterruptibly, and a client that hangs up has to cancel its call.
      Effect.interruptible,
      Effect.map(({ headers, status, text }) =>
        text === ""
          ? HttpServerResponse.empty({ status, headers })
          : HttpServerResponse.text(text, { status, headers, contentType: headers["content-type"] })
      )
    )
  })

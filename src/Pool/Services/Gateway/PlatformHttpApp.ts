/** The gateway's routes as an `HttpApp` of @effect/platform, for another server to mount. */
import type * as HttpApp from "@effect/platform/HttpApp"
import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import * as Tracing from "../../../Rpc/internal/Tracing.js"
import { type BodyError, type Limits, RequestBody } from "../../Http/RequestBody.js"
import * as GatewayRoutes from "./GatewayRoutes.js"
import type { JsonRpcHandler } from "./JsonRpcHandler.js"

const bodyOf = (request: HttpServerRequest, limits: Limits): Effect.Effect<Uint8Array, BodyError> =>
  Effect.suspend(() => {
    const body = new RequestBody(limits.maxRequestSize)
    const read = Stream.runForEach(Stream.mapError(request.stream, () => "cut off" as const), (part) => {
      const error = body.add(part)
      return error === undefined ? Effect.void : Effect.fail(error)
    })
    return read.pipe(
      // A web request without a body has no stream to read.
      Effect.catchIf(
        (error) => error === "cut off" && request.source instanceof Request && request.source.body === null,
        () => Effect.void
      ),
      Effect.timeoutFail({ duration: limits.readMillis, onTimeout: () => "too slow" as const }),
      Effect.map(() => body.take()),
      Effect.onError(() => Effect.sync(() => body.take()))
    )
  })

export const make = (handler: JsonRpcHandler): HttpApp.Default =>
  Effect.withFiberRuntime<HttpServerResponse.HttpServerResponse, never, HttpServerRequest>((fiber) => {
    const request = Context.unsafeGet(fiber.currentContext, HttpServerRequest)
    // An HttpRouter removes the path at which it has mounted the app.
    const url = /^\/jsonrpc($|[/?])/.test(request.url) ? request.url : GatewayRoutes.PATH + request.url
    return GatewayRoutes.handle(handler, {
      method: request.method,
      url,
      headers: request.headers,
      peer: Option.getOrUndefined(request.remoteAddress),
      body: bodyOf(request, handler.settings),
      span: Tracing.isInstalled(fiber.currentTracer) ? fiber.currentSpan : undefined
    }).pipe(
      // The server makes a span even where nobody collects spans. It must not become the parent of a worker's.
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

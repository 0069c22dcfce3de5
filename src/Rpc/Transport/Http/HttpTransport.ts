/** The client's transport over HTTP: one POST for each request. It is safe in a browser. */
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import type * as HttpClientError from "@effect/platform/HttpClientError"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import type * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { BusError } from "../../../Bus/BusError.js"
import { concat } from "../../../Bus/internal/Bytes.js"
import type { Rule } from "../../../Bus/internal/OptionCheck.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import * as CustomProperties from "../../internal/CustomProperties.js"
import * as RpcError from "../../RpcError.js"
import { CallTracker } from "../CallTracker.js"
import * as DirectTransport from "../DirectTransport.js"
import type { OutgoingRequest, Transport } from "../Transport.js"

/** The options of `JsonRpc.layerHttp`. Pass them in place of a URL to add headers, a prefix or your own HTTP client. */
export interface Options extends DirectTransport.Options {
  /** `http://` or `https://`, with the path. A user and a password in it go as basic authentication. */
  readonly url: string | Redacted.Redacted
  /** Headers to send with every request, such as an API key. One whose value is undefined is left out. */
  readonly headers?: Readonly<Record<string, string | Redacted.Redacted | undefined>> | undefined
  /** An `HttpClient` to make the requests in place of `fetch`, such as one that uses a proxy. */
  readonly client?: HttpClient.HttpClient | undefined
}

const RULES: Readonly<Record<string, Rule>> = {
  headers: CustomProperties.RULE,
  client: ["an HttpClient", (value) => Predicate.hasProperty(value, HttpClient.TypeId)]
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/
const HEADER_VALUE = /^[\x20-\x7e]*$/

/** The errors that come before anything has been sent. */
const NOT_CONNECTED =
  /^(ECONNREFUSED|ENOTFOUND|EAI_|E(HOST|NET)UNREACH|ERR_TLS_|ERR_SSL_WRONG|UNABLE_TO_)|CERT|CONNECT_TIMEOUT/

/** A redirect would turn the POST into a GET, or take the headers to another host. */
const overFetch: Layer.Layer<HttpClient.HttpClient> = Layer.suspend(() =>
  Layer.provide(Layer.fresh(FetchHttpClient.layer), Layer.succeed(FetchHttpClient.RequestInit, { redirect: "manual" }))
)

const percentDecoded = (text: string): string =>
  text.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)))

const headersOf = (
  { password, username }: URL,
  given: Options["headers"]
): Effect.Effect<Record<string, string>, RpcError.TransportError> => {
  const headers: Record<string, string> = { accept: "application/json" }
  if (username || password) headers.authorization = `Basic ${btoa(percentDecoded(`${username}:${password}`))}`
  for (const [name, value] of Object.entries(given ?? {})) {
    if (value === undefined) continue
    const text = headers[name.toLowerCase()] = Redacted.isRedacted(value) ? Redacted.value(value) : value
    if (!HEADER_NAME.test(name) || typeof text === "object" || !HEADER_VALUE.test(text)) {
      return DirectTransport.invalid(
        `The header ${quote(name)} is not valid: expected a token with printable ASCII as its value`
      )
    }
  }
  return Effect.succeed(headers)
}

const bodyOf = (
  response: HttpClientResponse.HttpClientResponse,
  method: string
): Effect.Effect<Uint8Array, HttpClientError.ResponseError | RpcError.MessageTooLarge> => {
  const parts: Array<Uint8Array> = []
  let size = 0
  return Stream.runForEach(response.stream, (part) => {
    parts.push(part)
    if ((size += part.length) <= DirectTransport.MAX_SIZE) return Effect.void
    return new RpcError.MessageTooLarge({ method, data: `the response is over ${DirectTransport.MAX_SIZE} bytes` })
  }).pipe(
    Effect.catchIf((error) => error._tag === "ResponseError" && error.reason === "EmptyBody", () => Effect.void),
    Effect.map(() => concat(parts, size))
  )
}

export const make = (
  options: Options,
  fallback: Layer.Layer<HttpClient.HttpClient> = overFetch
): Effect.Effect<Transport, RpcError.TransportError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* DirectTransport.checkOptions(options, RULES)
    const url = yield* DirectTransport.parseUrl(
      options.url,
      ({ protocol }) => /^https?:$/.test(protocol),
      "http:// or https://"
    )
    const post = HttpClientRequest.post(url.origin + url.pathname + url.search, {
      headers: yield* headersOf(url, options.headers)
    })
    const client = options.client ?? (yield* Effect.provide(HttpClient.HttpClient, yield* Layer.build(fallback)))
    const released = yield* Deferred.make<never, RpcError.TransportError>()
    yield* Effect.addFinalizer(() => Deferred.fail(released, DirectTransport.closed(url.origin)))

    const failed = (error: HttpClientError.HttpClientError): RpcError.TransportError => {
      if (error._tag === "ResponseError" && error.reason === "StatusCode") return badStatus(error.response.status)
      const { code, text } = DirectTransport.rootCause(error)
      return NOT_CONNECTED.test(code)
        ? new RpcError.TransportError({ reason: "Unreachable", message: `Cannot connect to ${url.origin}: ${text}` })
        : new RpcError.TransportError({ reason: "Lost", message: `The request to ${url.origin} failed: ${text}` })
    }

    const badStatus = (status: number, body?: Uint8Array): RpcError.TransportError => {
      const excerpt = body?.length ? `: ${quote(new TextDecoder().decode(body.subarray(0, 1000)).trim(), 200)}` : ""
      const message = `${url.origin} answered with the HTTP status ${status}${excerpt}`
      return new RpcError.TransportError({ reason: "Status", status, message })
    }

    const send = Effect.fnUntraced(function* (request: OutgoingRequest, params: string | undefined, isCall: boolean) {
      if (yield* Deferred.isDone(released)) return yield* Deferred.await(released)
      const { context, method, traceparent } = request
      // Authentication data that a handler has inherited is its caller's secret, so it never goes to another server.
      const auth = context.isAuthExplicit ? context.auth : undefined
      if (auth !== undefined && !HEADER_VALUE.test(auth)) {
        return yield* new RpcError.InvalidRequest({ method, data: "a bearer token must be printable ASCII" })
      }
      const calls = new CallTracker()
      const { text } = isCall ? calls.rawCall(method, params, request.isExact) : calls.rawNotification(method, params)
      const response = yield* client.execute(post.pipe(
        HttpClientRequest.bodyText(text, "application/json"),
        HttpClientRequest.setHeaders({
          ...auth && { authorization: `Bearer ${auth}` },
          ...traceparent && { traceparent }
        })
      ))
      const body = yield* bodyOf(response, method)
      const isOk = response.status >= 200 && response.status < 300
      if (isOk && !isCall) return undefined
      const answer = calls.receive(body).find(({ _tag }) => _tag !== "Notification")
      // Some servers give their JSON-RPC errors an HTTP status to match.
      if (answer?._tag === "Failure" && (isOk || answer.error._tag !== "InvalidResponse")) return yield* answer.error
      if (!isOk) return yield* badStatus(response.status, body)
      if (answer?._tag === "Result") return answer.result
      return yield* new RpcError.InvalidResponse({ method, data: "it holds no response" })
    })

    return DirectTransport.toTransport({
      send: (request, params, isCall) =>
        send(request, params, isCall).pipe(
          Effect.catchTags({ RequestError: failed, ResponseError: failed }),
          // The call has its span already, and the client's own would record the headers.
          Effect.withTracerEnabled(false),
          Effect.interruptible,
          Effect.raceFirst(Effect.interruptible(Deferred.await(released))),
          Effect.timeoutFail({ duration: request.timeoutMillis, onTimeout: () => DirectTransport.timedOut(request) })
        ),
      listen: () => new BusError({ reason: "Invalid", message: "An HTTP server cannot send notifications" })
    }, options)
  })

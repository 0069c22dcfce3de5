/** What the transports that need no broker, HTTP and sockets, have in common. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import type { TlsOptions } from "../../Bus/BusOptions.js"
import { ofTls, withoutNulls } from "../../Bus/internal/BusOptionCheck.js"
import * as OptionCheck from "../../Bus/internal/OptionCheck.js"
import { printable, shorten } from "../../Bus/internal/SafeText.js"
import * as RpcMessage from "../Codec/RpcMessage.js"
import * as RpcError from "../RpcError.js"
import type { OutgoingRequest, Transport } from "./Transport.js"

/** The largest response in bytes, as on a bus. */
export const MAX_SIZE = 16 * 1024 * 1024

/** How long a notification with no timeout may take to be sent. */
const SEND_MILLIS = 60_000

/** The settings of any transport. */
export interface Options {
  /**
   * Goes before each method of a contract, in place of the service's name. `""` gives plain names, such as `add`. It
   * does not apply to `Client.call`, which sends a name as it is given.
   */
  readonly prefix?: string | undefined
}

export type Outcome = Effect.Effect<unknown, RpcError.CallError>

/** What each of them implements. `toTransport` builds the rest from it. */
interface Operations {
  /** `params` is an array, an object or absent. A notification has a finite timeout, and its result is ignored. */
  send(request: OutgoingRequest, params: string | undefined, isCall: boolean): Outcome
  readonly listen: Transport["listen"]
}

export const timedOut = ({ method, timeoutMillis }: OutgoingRequest): RpcError.RequestTimeout =>
  new RpcError.RequestTimeout({ method, data: `no response in ${Math.round(timeoutMillis)} ms` })

export const closed = (label: string): RpcError.TransportError =>
  new RpcError.TransportError({ reason: "Closed", message: `The layer of the transport to ${label} has been released` })

export const invalid = (message: string): RpcError.TransportError =>
  new RpcError.TransportError({ reason: "Invalid", message })

const URL_RULE: OptionCheck.Rule = [
  "a string, plain or in Redacted.make",
  (value) => typeof value === "string" || Redacted.isRedacted(value) || value instanceof URL
]

/** Fails at the first option of a wrong type. */
export const checkOptions = (
  options: Options & { readonly tls?: TlsOptions | undefined },
  rules: Readonly<Record<string, OptionCheck.Rule>> = {}
): Effect.Effect<void, RpcError.TransportError> => {
  const given = withoutNulls({ ...options })
  const problem = OptionCheck.required(given, { url: URL_RULE })
    ?? OptionCheck.problem(given, { prefix: OptionCheck.ofType("string"), ...rules })
    ?? ofTls(given.tls)
  return problem === undefined ? Effect.void : invalid(`The option ${problem}`)
}

/** Libraries wrap the system's error, which is the one that says what happened. */
export const rootCause = (error: unknown, depth: number = 5): { readonly code: string, readonly text: string } => {
  if (!(error instanceof Error)) return { code: "", text: String(error) }
  if (error.cause instanceof Error && depth > 0) return rootCause(error.cause, depth - 1)
  const code = "code" in error ? String(error.code) : ""
  return { code, text: printable(shorten(error.message || code, 300)) }
}

/** The error never quotes the URL, which may hold a secret. */
export const parseUrl = (
  url: string | Redacted.Redacted,
  isValid: (url: URL) => boolean,
  expected: string
): Effect.Effect<URL, RpcError.TransportError> =>
  Effect.try(() => new URL(Redacted.isRedacted(url) ? Redacted.value(url) : url)).pipe(
    Effect.filterOrFail(isValid),
    Effect.mapError(() => invalid(`The server's URL is not valid: expected ${expected}`))
  )

/** The standard allows only an array or an object, so anything else goes as a list of one. */
const standardParams = (params: string): string | undefined =>
  params === "null" ? undefined : RpcMessage.isStructured(params) ? params : `[${params}]`

export const toTransport = (operations: Operations, { prefix }: Options): Transport => {
  const send = (request: OutgoingRequest, isCall: boolean): Outcome =>
    request.address === undefined
      ? operations.send(request, standardParams(request.params), isCall)
      : Effect.fail(new RpcError.InvalidRequest({ method: request.method, data: "only a bus has addresses" }))
  const sendOneWay = (request: OutgoingRequest): Effect.Effect<void, RpcError.CallError> =>
    Effect.asVoid(send({ ...request, timeoutMillis: Math.min(request.timeoutMillis, SEND_MILLIS) }, false))
  return {
    nameOf: (service, key) => prefix === "" ? key : `${prefix ?? service}.${key}`,
    call: (request) => send(request, true),
    stream: (request) =>
      Effect.flatMap(send(request, true), (items) =>
        Array.isArray(items)
          ? Effect.succeed(Stream.fromIterable<unknown>(items))
          : new RpcError.InvalidResponse({ method: request.method, data: "expected a list of items" })),
    fire: sendOneWay,
    notify: sendOneWay,
    listen: operations.listen
  }
}

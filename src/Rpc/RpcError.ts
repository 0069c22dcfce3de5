/** The errors that any call can end with, beside those that its method declares. */
import * as Data from "effect/Data"
import { BusError } from "../Bus/BusError.js"
import { standard, StandardError } from "./internal/StandardError.js"

/** -32700: the request was not JSON. */
export class ParseError extends standard("ParseError") {}

/** -32600: the request was not JSON-RPC 2.0, or its name or address cannot go on the wire. */
export class InvalidRequest extends standard("InvalidRequest") {}

/** -32601: the service is there, and has no such method. */
export class MethodNotFound extends standard("MethodNotFound") {}

/** -32602: the params do not fit their schema. `data` lists each `{ path, message }`. */
export class InvalidParams extends standard("InvalidParams") {}

/** -32603: a server's own fault. */
export class InternalError extends standard("InternalError") {}

/** -32000: the handler crashed, or its worker had to stop. The worker's log has the cause. */
export class ServerError extends standard("ServerError") {}

/** -31600: no response came in time. The handler may have run. */
export class RequestTimeout extends standard("RequestTimeout") {}

/** -31601: nobody serves the service. The handler did not run. */
export class MethodNotAvailable extends standard("MethodNotAvailable") {}

/** -31602: the request or the response is over a size limit. */
export class MessageTooLarge extends standard("MessageTooLarge") {}

/** -31603: a queue on the way is full. The handler did not run, so the call is safe to retry. */
export class Overloaded extends standard("Overloaded") {}

/** -31604: a stream lost items or its worker. */
export class StreamBroken extends standard("StreamBroken") {}

/** -31605: the response is not JSON-RPC 2.0, or does not fit the method's schema. */
export class InvalidResponse extends standard("InvalidResponse") {}

/** -401: the method needs a login. */
export class NotLoggedIn extends standard("NotLoggedIn") {}

/** -403: the caller may not do this. */
export class NotAuthorized extends standard("NotAuthorized") {}

/** An error with an application's own code that the contract does not declare, such as a Perl worker's. */
export class ApplicationError extends Data.TaggedError("ApplicationError")<{
  readonly code: number
  readonly message: string
  readonly data?: unknown
}> {}

/** Like `ApplicationError`, where the code is a text such as `"E_STOCK"`. Perl allows that, and JSON-RPC does not. */
export class TextCodeError extends Data.TaggedError("TextCodeError")<{
  readonly code: string
  readonly message: string
  readonly data?: unknown
}> {}

/** An HTTP or socket transport could not carry a request or its response. */
export class TransportError extends Data.TaggedError("TransportError")<{
  /**
   * - `Unreachable`: there was no connection, or none to trust. Nothing was sent.
   * - `Lost`: the connection broke. The request may have arrived.
   * - `Status`: an HTTP server answered with `status`, and with no JSON-RPC error.
   * - `Invalid`: an option of the layer is wrong.
   * - `Closed`: the layer's scope has ended.
   */
  readonly reason: "Unreachable" | "Lost" | "Status" | "Invalid" | "Closed"
  readonly message: string
  readonly status?: number | undefined
}> {}

/** What any handler may fail with, beside its declared errors. */
export type Refusal =
  | NotLoggedIn
  | NotAuthorized
  | InvalidParams
  | MethodNotFound
  | Overloaded
  | ApplicationError
  | TextCodeError

/** What any call may fail with, beside its declared errors. Later releases may add to it. */
export type CallError =
  | Refusal
  | ParseError
  | InvalidRequest
  | InternalError
  | ServerError
  | RequestTimeout
  | MethodNotAvailable
  | MessageTooLarge
  | StreamBroken
  | InvalidResponse
  | BusError
  | TransportError

/** Tells the framework's errors from declared ones, as in `Effect.catchIf(RpcError.isCallError, Effect.die)`. */
export const isCallError = (error: unknown): error is CallError =>
  error instanceof StandardError || error instanceof ApplicationError || error instanceof BusError
  || error instanceof TransportError || error instanceof TextCodeError

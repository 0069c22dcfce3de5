/**
 * The errors that any call can fail with, besides those that its method declares.
 *
 * Catch them by name with `Effect.catchTag`, or all at once with `isCallError`. A handler may fail with those in
 * `Refusal`. For the errors of your own domain, declare a schema in the contract.
 *
 * Each error says whether the handler may have run. That assumes one delivery: if a worker crashes and the request is
 * delivered again, the first worker may have run it, whatever the error.
 */
declare module "./RpcError.js" {}

import * as Data from "effect/Data"
import { BusError } from "../Bus/BusError.js"
import { standard, StandardError } from "./internal/StandardError.js"

/**
 * The server could not parse the request as JSON (code -32700). This library's clients always send valid JSON, so look
 * for another sender, or for something that changes messages on their way. The handler did not run.
 */
export class ParseError extends standard("ParseError") {}

/**
 * The request is not valid (code -32600): it is not JSON-RPC 2.0, it is nested too deeply, or it has a bad name,
 * address, option or property. `data` says which. The handler did not run, and a retry would fail in the same way.
 */
export class InvalidRequest extends standard("InvalidRequest") {}

/**
 * The service answered that it has no such method (code -32601). Often the caller's contract is newer than the
 * worker's. A gateway also gives it for a service that it does not expose. The handler did not run, and a retry helps
 * only once the worker or the gateway has changed.
 */
export class MethodNotFound extends standard("MethodNotFound") {}

/**
 * The params do not fit the method's schema (code -32602). `data` lists the `{ path, message }` of each bad field, up
 * to 20. A typed client finds this before it sends anything. The handler did not run, unless it failed with this error
 * itself, and a retry needs other params.
 */
export class InvalidParams extends standard("InvalidParams") {}

/**
 * A router, a gateway or another kind of server reports a failure of its own (code -32603). A Perl worker also uses
 * this code for an error that has none. The handler may have run, so retry only an idempotent method.
 */
export class InternalError extends standard("InternalError") {}

/**
 * The handler crashed, or its worker stopped or died before it had finished (code -32000). The worker's log has the
 * cause of a crash, and the caller gets it in `data` only under the `debug` setting. The handler may have done part of
 * its work, so retry only an idempotent method.
 */
export class ServerError extends standard("ServerError") {}

/**
 * No response came within the call's timeout, or a call that its handler made timed out (code -31600). The handler may
 * have run, in part or to its end, so retry only an idempotent method.
 */
export class RequestTimeout extends standard("RequestTimeout") {}

/**
 * No worker is taking this call (code -31601): none is running, all have stopped accepting it, or a router does not
 * expose the service. The handler did not run, so any method is safe to retry after a pause.
 */
export class MethodNotAvailable extends standard("MethodNotAvailable") {}

/**
 * The request or its response is over a size limit (code -31602): 16 MiB, or a lower one of the broker, a router or a
 * gateway. If it was the response, the handler has run. A retry rarely helps: send less, or use a stream.
 */
export class MessageTooLarge extends standard("MessageTooLarge") {}

/**
 * A queue on the way is full, or the caller is over a router's rate limit (code -31603). The handler did not run, so
 * any method is safe to retry after a pause. Since callers rely on that, fail with it in a handler only before doing
 * any work.
 */
export class Overloaded extends standard("Overloaded") {}

/**
 * A stream ended early, because it lost items, its connection or its worker (code -31604). The handler has run, and the
 * items that you got so far are valid. The client never restarts a stream: open a new one if that is safe.
 */
export class StreamBroken extends standard("StreamBroken") {}

/**
 * The response is not JSON-RPC 2.0, or its result does not fit the method's schema (code -31605). Often the two sides
 * have different versions of the contract. Assume that the handler has run. A retry is unlikely to help.
 */
export class InvalidResponse extends standard("InvalidResponse") {}

/**
 * The caller sent no credentials, or ones that are not accepted (code -401). Fail with it in an `Authorization` check,
 * and the handler does not run. The caller may retry after logging in. For a known caller who lacks a permission, use
 * `NotAuthorized`.
 */
export class NotLoggedIn extends standard("NotLoggedIn") {}

/**
 * The caller is not allowed to do this (code -403). Fail with it in an `Authorization` check, and the handler does not
 * run; a handler may also fail with it. A retry with the same credentials does not help. For a caller who has yet to
 * log in, use `NotLoggedIn`.
 */
export class NotAuthorized extends standard("NotAuthorized") {}

/**
 * The handler ran and failed with an error that the caller's contract does not declare. You get it from `Client.call`,
 * from Perl workers and from other JSON-RPC servers. Whether a retry is safe depends on what its `code` means to that
 * service.
 *
 * A handler may fail with it to answer with an exact JSON-RPC error. Otherwise declare the error in the contract, so
 * that callers get its type.
 */
export class ApplicationError extends Data.TaggedError("ApplicationError")<{
  /** The JSON-RPC error code. For a declared error that has no `code` field, it is 1. */
  readonly code: number
  /** The server's text. For a declared error that has no `message` field, it is the error's tag. */
  readonly message: string
  /** Any JSON that came with it. For a declared error, it is that error, encoded. */
  readonly data?: unknown
}> {}

/**
 * An `ApplicationError` whose code is a text, such as `"E_STOCK"`. Perl workers may send those, although JSON-RPC does
 * not allow them. The handler ran and failed, and whether a retry is safe depends on what the code means to that
 * service.
 */
export class TextCodeError extends Data.TaggedError("TextCodeError")<{
  /** The server's own code for the error. */
  readonly code: string
  /** The server's text. */
  readonly message: string
  /** Any JSON that came with it. */
  readonly data?: unknown
}> {}

/**
 * `JsonRpc.layerHttp` or `JsonRpc.layerSocket` could not carry a request or its response. With the `reason`
 * `Unreachable` nothing was sent, so any method is safe to retry. With `Lost`, `Status` or `Closed` the handler may
 * have run. On a bus, the error is `Bus.BusError`.
 */
export class TransportError extends Data.TaggedError("TransportError")<{
  /**
   * What went wrong:
   * - `Unreachable`: no connection could be made, or the server's certificate was not trusted. Nothing was sent.
   * - `Lost`: the connection broke. The request may have arrived.
   * - `Status`: an HTTP server answered with `status`, and with no JSON-RPC error.
   * - `Invalid`: an option of the layer is wrong.
   * - `Closed`: the layer's scope has ended.
   */
  readonly reason: "Unreachable" | "Lost" | "Status" | "Invalid" | "Closed"
  /** The cause, for a person to read. */
  readonly message: string
  /** The HTTP status, if the `reason` is `Status`. */
  readonly status?: number | undefined
}> {}

/**
 * The errors that any handler or worker middleware may fail with, without declaring them in the contract. They reach
 * the caller with the same code. Catch any other error in the handler, or turn it into a declared one.
 */
export type Refusal =
  | NotLoggedIn
  | NotAuthorized
  | InvalidParams
  | MethodNotFound
  | Overloaded
  | ApplicationError
  | TextCodeError

/**
 * Everything that a call can fail with, besides its method's declared errors. Use it in the signature of a function
 * that makes calls. Later releases may add to it, so give a `switch` over its tags a default case.
 */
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

/**
 * Tells this library's errors from those that a contract declares. Use it in a handler that calls another service, to
 * deal with all of that call's `CallError`s at once.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Client, RpcError } from "effect-beekeeper"
 *
 * const stock = Client.call("shop.stock.count").pipe(Effect.catchIf(RpcError.isCallError, Effect.die))
 * ```
 */
export const isCallError = (error: unknown): error is CallError =>
  error instanceof StandardError || error instanceof ApplicationError || error instanceof BusError
  || error instanceof TransportError || error instanceof TextCodeError

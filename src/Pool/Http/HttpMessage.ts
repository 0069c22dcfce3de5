/** An HTTP request and its response, in one shape for whichever server carries them. */
import type * as Effect from "effect/Effect"
import type * as Tracer from "effect/Tracer"
import type { BodyError } from "./RequestBody.js"

export type Headers = Readonly<Record<string, string | undefined>>

export interface Request {
  readonly method: string
  readonly url: string
  readonly headers: Headers
  /** The client's IP address. */
  readonly peer: string | undefined
  /** Reads the body, within the server's limits of size and time. */
  readonly body: Effect.Effect<Uint8Array, BodyError>
  /** The server's own span for the request, where spans are collected. */
  readonly span?: Tracer.AnySpan | undefined
}

export interface Response {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  readonly text: string
}

/** One line of text. It closes the connection, since the request's body may be unread. */
export const refuse = (status: number, text: string, headers: Response["headers"] = {}): Response => ({
  status,
  headers: { "content-type": "text/plain; charset=utf-8", "connection": "close", ...headers },
  text: `${text}\n`
})

/**
 * Declares the methods of a contract, for `Service.make`.
 *
 * - `Method.call`: one worker runs it and answers once. Most methods are calls.
 * - `Method.stream`: one worker runs it and answers with any number of items.
 * - `Method.notification`: an event that every listener gets, and nobody answers.
 */
declare module "./Method.js" {}

import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import type { NoInfer } from "effect/Types"
import { withoutNulls } from "../Bus/internal/BusOptionCheck.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"

interface Shared<P, A, E> {
  /** The syntax tree of the params' schema. Undefined if the method takes none. */
  readonly params: AST.AST | undefined
  /** The syntax tree of the schema of a call's result, or of a stream's items. Undefined if there is none. */
  readonly result: AST.AST | undefined
  /** The syntax tree of the declared errors' schema. Undefined if the method declares none. */
  readonly error: AST.AST | undefined
  /** The text that `bkpr services` and OpenRPC documents show. */
  readonly description: string | undefined
  /** The declared timeout. Undefined stands for the default of 60 seconds. */
  readonly timeout: Duration.Duration | undefined
  /** The size in bytes above which a response is compressed. Undefined if it never is. */
  readonly deflateAbove: number | undefined
  /** Whether a client may send the call again after a crash or a reconnect. */
  readonly idempotent: boolean
  /** Whether a running handler is interrupted when its caller times out or cancels. */
  readonly interruptible: boolean
  /** For types only, as in `typeof Calculator.methods.divide.Type.params`. At run time it is undefined. */
  readonly Type: {
    /** The type of the params, as a caller gives them and a handler gets them. */
    readonly params: P
    /** The type of a call's result, or of one item of a stream. */
    readonly result: A
    /** The union of the declared errors. */
    readonly error: E
  }
}

/**
 * What `Method.call` returns: a method with the params `P`, the result `A` and the declared errors `E`. Use it to pick
 * out a contract's calls in your own types.
 */
export interface Call<out P = unknown, out A = unknown, out E = unknown> extends Shared<P, A, E> {
  /** Tells a call from a stream or a notification. */
  readonly kind: "call"
}

/**
 * What `Method.stream` returns: a method with the params `P`, items of type `A` and the declared errors `E`. Use it to
 * pick out a contract's streams in your own types.
 */
export interface Stream<out P = unknown, out A = unknown, out E = unknown> extends Shared<P, A, E> {
  /** Tells a stream from a call or a notification. */
  readonly kind: "stream"
}

/**
 * What `Method.notification` returns: an event with the params `P`. Use it to pick out a contract's notifications in
 * your own types.
 */
export interface Notification<out P = unknown> extends Shared<P, void, never> {
  /** Tells a notification from a call or a stream. */
  readonly kind: "notification"
}

/** Any method of a contract. Use it for code that walks `service.methods`, and narrow it by `kind`. */
export type Method = Call | Stream | Notification

/** Declared errors are told apart by their tags. */
type Tagged = { readonly _tag: string }

interface Spec {
  readonly params?: { readonly ast: AST.AST } | undefined
  readonly item?: { readonly ast: AST.AST } | undefined
  readonly result?: { readonly ast: AST.AST } | undefined
  readonly error?: { readonly ast: AST.AST } | undefined
  readonly description?: string | undefined
  readonly timeout?: Duration.DurationInput | undefined
  readonly deflate?: boolean | number | undefined
  readonly idempotent?: boolean | undefined
  readonly interruptible?: boolean | undefined
}

const DEFLATE_ABOVE = 1024

const schema: OptionCheck.Rule = ["a schema", (value) => Predicate.hasProperty(value, "ast")]

const RULES: Readonly<Record<string, OptionCheck.Rule>> = {
  params: schema,
  item: schema,
  result: schema,
  error: schema,
  description: OptionCheck.ofType("string"),
  timeout: OptionCheck.duration,
  deflate: ["a boolean or a number of bytes", (value) => typeof value === "boolean" || Predicate.isNumber(value)],
  idempotent: OptionCheck.ofType("boolean"),
  interruptible: OptionCheck.ofType("boolean")
}

const make = <M extends Method>(kind: M["kind"], given: Spec): M => {
  if (!Predicate.isRecord(given) || "ast" in given) {
    throw new TypeError(`Method.${kind} takes an object of options, such as { params: Schema.String }`)
  }
  const spec: Spec = withoutNulls(given)
  const problem = OptionCheck.problem(spec, RULES)
  if (problem !== undefined) throw new TypeError(`In Method.${kind}, ${problem}`)
  return {
    kind,
    params: spec.params?.ast,
    result: (kind === "stream" ? spec.item : spec.result)?.ast,
    error: spec.error?.ast,
    description: spec.description,
    timeout: spec.timeout === undefined ? undefined : Duration.decode(spec.timeout),
    deflateAbove: spec.deflate === true ? DEFLATE_ABOVE : spec.deflate === false ? undefined : spec.deflate,
    idempotent: spec.idempotent ?? false,
    interruptible: spec.interruptible ?? true
  } as M
}

/**
 * Declares a call: a request that one worker handles and answers once.
 *
 * Use it for queries and commands. A caller that needs no answer can still send it with `.fire`. For many results use
 * `Method.stream`, and for an event that every listener should get use `Method.notification`.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Method } from "effect-beekeeper"
 *
 * class UnknownSku extends Schema.TaggedError<UnknownSku>()("UnknownSku", { sku: Schema.String }) {}
 *
 * const price = Method.call({
 *   params: Schema.Struct({ sku: Schema.String }),
 *   result: Schema.Number,
 *   error: UnknownSku,
 *   timeout: "2 seconds",
 *   idempotent: true
 * })
 * ```
 */
export const call = <P = void, PI = never, A = void, AI = never, E extends Tagged = never, EI = never>(spec: {
  /** The schema of what the caller sends. Leave it out for a method that takes nothing. */
  readonly params?: Schema.Schema<P, PI>
  /** The schema of what the handler answers. Leave it out for a method that returns nothing. */
  readonly result?: Schema.Schema<A, AI>
  /** What the handler may fail with: a tagged schema, or a union of them. The caller gets the same class. */
  readonly error?: Schema.Schema<E, EI>
  /** What the method does, for `bkpr services` and OpenRPC documents. */
  readonly description?: string
  /** How long a caller waits for the answer. A client or a single call can override it. Default: 60 seconds. */
  readonly timeout?: Duration.DurationInput
  /** Compresses responses of over this many bytes; `true` is 1,024. Default: no compression. */
  readonly deflate?: boolean | number
  /**
   * Set it if running the call twice does no harm. A client on a bus then sends it again after a worker's crash or a
   * reconnect, within its timeout. Default: `false`.
   */
  readonly idempotent?: boolean
  /**
   * `false` lets a started handler finish even if its caller has timed out or gone. Use it for work that must not stop
   * halfway. Default: `true`.
   */
  readonly interruptible?: boolean
} = {}): Call<NoInfer<P>, NoInfer<A>, NoInfer<E>> => make("call", spec)

/**
 * Declares a stream: a request that one worker answers with any number of items.
 *
 * Use it for progress reports, live feeds and results that are too large for one message. Over a bus, the handler stays
 * only a little ahead of the reader, and is interrupted when the reader leaves. An open stream takes up one of its
 * worker's `concurrency` slots, so for a short list use `Method.call` with an array.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Method } from "effect-beekeeper"
 *
 * const track = Method.stream({
 *   params: Schema.Struct({ orderId: Schema.Int }),
 *   item: Schema.Literal("packed", "shipped", "delivered")
 * })
 * ```
 */
export const stream = <A, AI, P = void, PI = never, E extends Tagged = never, EI = never>(spec: {
  /** The schema of what the caller sends. Leave it out for a stream that takes nothing. */
  readonly params?: Schema.Schema<P, PI>
  /** The schema of each item. */
  readonly item: Schema.Schema<A, AI>
  /** What the stream may fail with: a tagged schema, or a union of them. */
  readonly error?: Schema.Schema<E, EI>
  /** What the stream gives, for `bkpr services` and OpenRPC documents. */
  readonly description?: string
  /** How long a caller waits for a worker to start it. On a bus it may then run for any time. Default: 60 seconds. */
  readonly timeout?: Duration.DurationInput
}): Stream<NoInfer<P>, NoInfer<A>, NoInfer<E>> => make("stream", spec)

/**
 * Declares a notification: an event that goes to every listener, and to every worker with a handler for it.
 *
 * Nobody answers it, and it is not stored, so a process that is not connected at that moment misses it. For work that
 * one worker must do, use `Method.call` and send it with `.fire`.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Method } from "effect-beekeeper"
 *
 * const priceChanged = Method.notification({
 *   params: Schema.Struct({ sku: Schema.String, price: Schema.Number })
 * })
 * ```
 */
export const notification = <P = void, PI = never>(spec: {
  /** The schema of what the event carries. Leave it out for an event that carries nothing. */
  readonly params?: Schema.Schema<P, PI>
  /** What the event means, for `bkpr services`. */
  readonly description?: string
} = {}): Notification<NoInfer<P>> => make("notification", spec)

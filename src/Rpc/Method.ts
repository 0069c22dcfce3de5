/** The methods of a contract. A method without `params` takes none, and one without `result` returns nothing. */
import * as Duration from "effect/Duration"
import * as Predicate from "effect/Predicate"
import type * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import type { NoInfer } from "effect/Types"
import { withoutNulls } from "../Bus/internal/BusOptionCheck.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"

interface Shared<P, A, E> {
  readonly params: AST.AST | undefined
  readonly result: AST.AST | undefined
  readonly error: AST.AST | undefined
  readonly description: string | undefined
  readonly timeout: Duration.Duration | undefined
  readonly deflateAbove: number | undefined
  readonly idempotent: boolean
  readonly interruptible: boolean
  /** For types only, as in `typeof Calculator.methods.divide.Type.params`. It has no value. */
  readonly Type: { readonly params: P, readonly result: A, readonly error: E }
}

/** A method that one worker runs, and answers once. */
export interface Call<out P = unknown, out A = unknown, out E = unknown> extends Shared<P, A, E> {
  readonly kind: "call"
}

/** A method that one worker runs, and answers with any number of items. */
export interface Stream<out P = unknown, out A = unknown, out E = unknown> extends Shared<P, A, E> {
  readonly kind: "stream"
}

/** A message that every listener gets, and nobody answers. */
export interface Notification<out P = unknown> extends Shared<P, void, never> {
  readonly kind: "notification"
}

/** Any kind of method. */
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

/** Declares a call. */
export const call = <P = void, PI = never, A = void, AI = never, E extends Tagged = never, EI = never>(spec: {
  readonly params?: Schema.Schema<P, PI>
  readonly result?: Schema.Schema<A, AI>
  /** What the handler may fail with: a tagged schema, or a union of them. */
  readonly error?: Schema.Schema<E, EI>
  readonly description?: string
  /** Default: 60 seconds. */
  readonly timeout?: Duration.DurationInput
  /** Compresses responses of over this many bytes; `true` is 1,024. */
  readonly deflate?: boolean | number
  /** Running it twice does no harm, so the client sends it again after a crash or a reconnect. */
  readonly idempotent?: boolean
  /** `false` lets a started handler finish, although its caller has timed out or gone. */
  readonly interruptible?: boolean
} = {}): Call<NoInfer<P>, NoInfer<A>, NoInfer<E>> => make("call", spec)

/** Declares a stream. */
export const stream = <A, AI, P = void, PI = never, E extends Tagged = never, EI = never>(spec: {
  readonly params?: Schema.Schema<P, PI>
  readonly item: Schema.Schema<A, AI>
  /** What the stream may fail with: a tagged schema, or a union of them. */
  readonly error?: Schema.Schema<E, EI>
  readonly description?: string
  /** How long a worker may take to start it. Default: 60 seconds. */
  readonly timeout?: Duration.DurationInput
}): Stream<NoInfer<P>, NoInfer<A>, NoInfer<E>> => make("stream", spec)

/** Declares a notification. */
export const notification = <P = void, PI = never>(spec: {
  readonly params?: Schema.Schema<P, PI>
  readonly description?: string
} = {}): Notification<NoInfer<P>> => make("notification", spec)

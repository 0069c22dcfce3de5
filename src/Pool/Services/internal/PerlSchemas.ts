/** Schemas for the fields of the built-in contracts, as lenient as what Perl's workers and tools send. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"

// Perl does not tell numbers from strings.
export const Numeric = Schema.Union(Schema.Number, Schema.NumberFromString).pipe(Schema.finite())
export const Text = Schema.Union(
  Schema.String,
  Schema.transform(Schema.Number, Schema.String, { decode: String, encode: Number })
)
export const Name = Text.pipe(Schema.maxLength(1024))
export const Rate = Schema.optionalWith(Numeric, { nullable: true, default: () => 0 })

/** Perl sends null for what was not given. */
export const maybe = <A, I>(
  schema: Schema.Schema<A, I>
): Schema.optionalWith<Schema.Schema<A, I>, { nullable: true }> =>
  Schema.optionalWith(schema, { nullable: true })

/** For a field that we add. One that another release wrote differently is dropped, and the rest still decodes. */
export const addition = <A, I>(
  schema: Schema.Schema<A, I>
): Schema.optional<Schema.Schema<A | undefined, I | undefined>> =>
  Schema.optional(Schema.UndefinedOr(schema).annotations({ decodingFallback: () => Either.right(undefined) }))

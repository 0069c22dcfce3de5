/** A method's schemas, as the functions that turn its values into JSON and back. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import { shorten } from "../Bus/Text.js"
import * as Eager from "./Eager.js"
import * as Shortcut from "./Shortcut.js"
import type { Issue } from "./StandardError.js"

const MAX_ISSUES = 5

type Convert = (value: unknown) => Effect.Effect<unknown, ParseResult.ParseIssue>

export interface Codec {
  readonly encode: Convert
  readonly decode: Convert
  /**
   * The JSON text of `encode`, where there is a quick way to it. Otherwise `encode` has the value, or the error. The
   * text is in pieces, a few for each field of the schema, so it is not for values that are collected in numbers.
   */
  readonly tryPrint: (value: unknown) => string | undefined
}

/** For a method that has no such schema: null goes out, and whatever comes in is ignored. */
const nothing: Codec = { encode: () => Effect.succeed(null), decode: () => Effect.void, tryPrint: () => "null" }

const withShortcut = (shortcut: Shortcut.Shortcut | undefined, parse: Convert): Convert => (value) => {
  const copy = shortcut === undefined ? Shortcut.MISS : shortcut.copy(value)
  if (copy !== Shortcut.MISS) return Effect.succeed(copy)
  const parsed = parse(value)
  return Either.isEither(parsed) && Either.isRight(parsed) ? Effect.succeed(parsed.right) : parsed
}

const tryPrint = (shortcut: Shortcut.Shortcut): Codec["tryPrint"] => (value) => {
  try {
    const text = shortcut.print(value) ?? "null"
    return text === Shortcut.MISS ? undefined : text
  } catch {
    return undefined
  }
}

/** Where the schema is synchronous and the value fits, the effects that both functions return are done already. */
export const make = (ast: AST.AST | undefined): Codec => {
  if (ast === undefined) return nothing
  const schema = Schema.make<unknown>(ast)
  const shortcut = Shortcut.make(ast)
  const encode = withShortcut(shortcut, ParseResult.encodeUnknown(schema))
  const decode = withShortcut(shortcut, ParseResult.decodeUnknown(schema))
  return {
    encode,
    tryPrint: shortcut === undefined ? () => undefined : tryPrint(shortcut),
    // JSON has no undefined, so it travels as null.
    decode: (value) =>
      value === null
        ? Eager.catchAll(decode(null), (issue) => Effect.mapError(decode(undefined), () => issue))
        : decode(value)
  }
}

export const issuesOf = (issue: ParseResult.ParseIssue): Effect.Effect<ReadonlyArray<Issue>> =>
  Effect.map(ParseResult.ArrayFormatter.formatIssue(issue), (issues) =>
    issues.slice(0, MAX_ISSUES).map(({ message, path }) => ({
      path: path.map((key) => typeof key === "number" ? key : shorten(String(key), 100)),
      message: shorten(message, 300)
    })))

/** Fails with `toError` of the issues. */
export const orFail = <E>(
  converted: Effect.Effect<unknown, ParseResult.ParseIssue>,
  toError: (issues: ReadonlyArray<Issue>) => E
): Effect.Effect<unknown, E> =>
  Eager.isDone(converted)
    ? converted
    : Effect.catchAll(converted, (issue) => Effect.flatMap(issuesOf(issue), (issues) => Effect.fail(toError(issues))))

/** A method's schemas, as the functions that turn its values into JSON and back. */
import * as Effect from "effect/Effect"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import { shorten } from "../Bus/Text.js"
import * as Shortcut from "./Shortcut.js"
import type { Issue } from "./StandardError.js"

const MAX_ISSUES = 5

type Convert = (value: unknown) => Effect.Effect<unknown, ParseResult.ParseIssue>

export interface Codec {
  readonly encode: Convert
  readonly decode: Convert
}

/** For a method that has no such schema: null goes out, and whatever comes in is ignored. */
const nothing: Codec = { encode: () => ParseResult.succeed(null), decode: () => ParseResult.succeed(undefined) }

const withShortcut = (shortcut: Shortcut.Shortcut | undefined, parse: Convert): Convert => (value) => {
  const copy = shortcut === undefined ? Shortcut.MISS : shortcut(value)
  return copy === Shortcut.MISS ? parse(value) : ParseResult.succeed(copy)
}

/** With synchronous schemas both functions return an `Either`, which costs no trip through the runtime. */
export const make = (ast: AST.AST | undefined): Codec => {
  if (ast === undefined) return nothing
  const schema = Schema.make<unknown>(ast)
  const shortcut = Shortcut.make(ast)
  const encode = withShortcut(shortcut, ParseResult.encodeUnknown(schema))
  const decode = withShortcut(shortcut, ParseResult.decodeUnknown(schema))
  return {
    encode,
    // JSON has no undefined, so it travels as null.
    decode: (value) =>
      value === null
        ? ParseResult.orElse(decode(null), (issue) => ParseResult.mapError(decode(undefined), () => issue))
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
  ParseResult.orElse(converted, (issue) => Effect.flatMap(issuesOf(issue), (issues) => Effect.fail(toError(issues))))

/** A schema, as the functions that turn its values into JSON and back. docs/values.md has the rules. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import type * as AST from "effect/SchemaAST"
import * as Eager from "../internal/Eager.js"
import { describeIssues, type Issue, withLogText } from "../internal/StandardError.js"
import * as FastCodec from "./FastCodec.js"
import * as LongInteger from "./Json/LongInteger.js"
import * as Json from "./Json/Stringify.js"
import { memoized } from "./SchemaAst.js"
import { rewrite } from "./SchemaRewrite.js"
import * as UndefinedAndBigInts from "./UndefinedAndBigInts.js"
import { type ValidationErrors, findErrors, singleError, type Parse } from "./ValidationErrors.js"

export type { ValidationErrors } from "./ValidationErrors.js"

/** Converts the values of one schema. Most of the work is done when a function is called, not when its effect runs. */
export interface Codec {
  /** Whether `decode` is to be given a `LongInteger` for each integer that a double would round. */
  readonly isExact: boolean
  /** The encoded value, with its declared fields only. JSON may yet be unable to hold it. */
  encode(value: unknown): Effect.Effect<unknown, ValidationErrors>
  /** The JSON text of the encoded value. */
  print(value: unknown, options?: Json.Options): Effect.Effect<string, ValidationErrors>
  decode(json: unknown): Effect.Effect<unknown, ValidationErrors>
  /** As `decode`, but absent params, null, `[]` and `{}` all stand for whichever of them the schema takes. */
  decodeParams(json: unknown): Effect.Effect<unknown, ValidationErrors>
}

/** Any JSON, with its long integers kept, for a program that only passes it on or prints it. */
export const Verbatim: Schema.Schema<unknown> = Schema.Unknown.annotations({ title: "verbatim" })

/** For a method that has no such schema: null goes out, and whatever comes in is ignored. */
const voidCodec: Codec = {
  isExact: false,
  encode: () => Effect.succeed(null),
  print: () => Effect.succeed("null"),
  decode: () => Effect.void,
  decodeParams: () => Effect.void
}

const TOO_DEEP = singleError([], "JSON cannot hold a value that contains itself, or is nested so deeply")

/** A recursive schema follows such a value until the stack is full. */
const catchOverflow = (walk: () => ReturnType<Codec["encode"]>): ReturnType<Codec["encode"]> => {
  try {
    return walk()
  } catch (thrown) {
    if (thrown instanceof RangeError && /call stack/i.test(thrown.message)) return Effect.fail(TOO_DEEP)
    throw thrown
  }
}

/** The text of an encoded value. */
export const stringify = (encoded: unknown, options?: Json.Options): Effect.Effect<string, ValidationErrors> => {
  try {
    return Effect.succeed(Json.print(encoded, options))
  } catch (thrown) {
    if (thrown instanceof Json.NotJson) return Effect.fail(singleError(thrown.path, thrown.reason))
    const expected = "JSON cannot hold a value whose getter or toJSON throws"
    return Effect.fail([{ path: [], message: `${expected}: ${String(thrown)}`, expected }])
  }
}

const isNone = (json: unknown): boolean =>
  json === null || json === undefined || (typeof json === "object" && Object.keys(json).length === 0)

/** Where `value` does not fit, the `others` that it may stand for are tried. The errors are those of `value`. */
type Converter = (value: unknown, others?: ReadonlyArray<unknown>) => Effect.Effect<unknown, ValidationErrors>

const converter = (ast: AST.AST, isDecoding: boolean): Converter => {
  const fast = FastCodec.make(ast, isDecoding)
  return (value, others = []) => {
    const converted = fast(value)
    if (converted !== FastCodec.MISS) return Effect.succeed(converted)
    const parse: Parse = (isDecoding ? ParseResult.decodeUnknown : ParseResult.encodeUnknown)(Schema.make(ast))
    const attempts = others.filter((other) => other !== value).reduce<ReturnType<Parse>>(
      (earlier, other) => Effect.catchAll(earlier, (issue) => Effect.mapError(parse(other), () => issue)),
      parse(value)
    )
    return Effect.catchAll(attempts, (first) => Effect.flip(findErrors(first, value, parse)))
  }
}

class SchemaCodec implements Codec {
  readonly isExact: boolean
  private readonly encoder: Converter
  private readonly decoder: Converter
  private readonly hasUndefinedItems: boolean
  private readonly needsRestoring: boolean

  constructor(private readonly ast: AST.AST) {
    const rewritten = rewrite(ast)
    const hasBigInts = UndefinedAndBigInts.hasBigInts(ast)
    this.encoder = converter(rewritten, false)
    this.decoder = converter(rewritten, true)
    this.isExact = hasBigInts || ast === Verbatim.ast
    this.hasUndefinedItems = UndefinedAndBigInts.hasUndefinedItems(ast)
    this.needsRestoring = hasBigInts || this.hasUndefinedItems
  }

  encode(value: unknown): Effect.Effect<unknown, ValidationErrors> {
    const encoded = catchOverflow(() => this.encoder(value))
    if (!this.hasUndefinedItems) return encoded
    return Effect.flatMap(encoded, (json) => catchOverflow(() => this.checkUndefinedItems(json)))
  }

  print(value: unknown, options?: Json.Options): Effect.Effect<string, ValidationErrors> {
    return Eager.flatMap(this.encode(value), (encoded) => stringify(encoded, options))
  }

  decode(json: unknown): Effect.Effect<unknown, ValidationErrors> {
    // JSON has no undefined, so it travels as null.
    return this.decoder(this.restore(json), json === null ? [undefined] : [])
  }

  decodeParams(json: unknown): Effect.Effect<unknown, ValidationErrors> {
    return this.decoder(this.restore(json), isNone(json) ? [null, undefined, {}, []] : [])
  }

  private restore(json: unknown): unknown {
    return this.needsRestoring ? UndefinedAndBigInts.restore(json, this.ast) : json
  }

  private checkUndefinedItems(encoded: unknown): Effect.Effect<unknown, ValidationErrors> {
    const path = UndefinedAndBigInts.lostUndefined(encoded, this.ast)
    return path === undefined
      ? Effect.succeed(encoded)
      : Effect.fail(singleError(path, "JSON cannot hold undefined in a list where the schema also allows null"))
  }
}

const codecOf: (ast: AST.AST) => Codec = memoized((ast) => new SchemaCodec(ast))

export const make = (ast: AST.AST | undefined): Codec => ast === undefined ? voidCodec : codecOf(ast)

/** Each path with what was expected there, and no value. */
export const expectationsOf = (errors: ValidationErrors): ReadonlyArray<Issue> =>
  errors.map(({ expected, path }) => ({ path, message: expected }))

export const describe = (errors: ValidationErrors): string => describeIssues(expectationsOf(errors))

/** For the sender of the value, so the messages may quote it. A log gets only what was expected. */
export const issuesOf = (errors: ValidationErrors): ReadonlyArray<Issue> =>
  withLogText(errors.map(({ message, path }) => ({ path, message })), describe(errors))

/** For values that are kept as JSON text. An asynchronous schema fails here. */
export interface SyncCodec {
  /** A failure has each path with what was expected there. */
  print(value: unknown): Either.Either<string, string>
  parse(text: string): Option.Option<unknown>
}

export const makeSync = (ast: AST.AST): SyncCodec => {
  const codec = make(ast)
  const explain = (cause: Cause.Cause<ValidationErrors>): string =>
    Option.match(Cause.failureOption(cause), { onSome: describe, onNone: () => "its schema threw, or is asynchronous" })
  return {
    print: (value) =>
      Exit.match(Effect.runSyncExit(codec.print(value, { depth: 3 })), {
        onFailure: (cause) => Either.left(explain(cause)),
        onSuccess: Either.right
      }),
    parse: (text) => {
      const json: unknown = JSON.parse(text)
      const decoded = Effect.runSyncExit(codec.decode(codec.isExact ? LongInteger.restore(json, text) : json))
      return Exit.isSuccess(decoded) ? Option.some(decoded.value) : Option.none()
    }
  }
}

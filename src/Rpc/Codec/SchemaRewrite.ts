/**
 * Rewrites a contract's schema before Effect's parser gets it.
 * Left alone, the parser passes any value on whole under `Void` and under a struct with no fields, drops a record's key
 * `__proto__`, and knows no long integers.
 */
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import * as BigIntSchemas from "./BigIntSchemas.js"
import { LongInteger } from "./Json/LongInteger.js"
import { isEmptyStruct, mapChildren, MAX_SUSPENDED, mayContain, memoized } from "./SchemaAst.js"

type Parse = ReturnType<AST.Declaration["decodeUnknown"]>
type Inner = (input: unknown, options: AST.ParseOptions) => ReturnType<Parse>

/** Makes error messages name the original node, and not its replacement. */
const named = (original: AST.AST): AST.Annotations => ({ [AST.TitleAnnotationId]: String(original) })

/** A node that parses with `make` of the parsers of `inner`, in the direction at hand. */
const custom = (
  original: AST.AST,
  inner: ReadonlyArray<AST.AST>,
  make: (parsers: ReadonlyArray<Inner>, isDecoding: boolean) => Parse
): AST.AST =>
  new AST.Declaration(
    inner,
    (...asts) => make(asts.map((ast) => ParseResult.decodeUnknown(Schema.make(ast))), true),
    (...asts) => make(asts.map((ast) => ParseResult.encodeUnknown(Schema.make(ast))), false),
    named(original)
  )

const dropsAll = (ast: AST.AST): boolean => AST.isVoidKeyword(ast) || isEmptyStruct(ast)

const isEmptyObject = (value: unknown): boolean =>
  Predicate.isRecord(value) && Object.getPrototypeOf(value) === Object.prototype && Object.keys(value).length === 0

const withoutFields = (ast: AST.AST, isStrict: boolean): AST.AST =>
  AST.annotations(
    custom(ast, [], () => (input, options) => {
      if (AST.isVoidKeyword(ast)) {
        return isStrict && input !== undefined
          ? ParseResult.fail(new ParseResult.Type(ast, input))
          : ParseResult.succeed(undefined)
      }
      if (isStrict ? !isEmptyObject(input) : Predicate.isNullable(input)) {
        return ParseResult.fail(new ParseResult.Type(ast, input))
      }
      return ParseResult.succeed(Predicate.isObject(input) && options.onExcessProperty !== "preserve" ? {} : input)
    }),
    ast.annotations
  )

const withLongIntegers = (original: AST.AST, ast: AST.AST): AST.AST =>
  custom(original, [ast], ([parse], isDecoding) => (input, options) => {
    if (typeof input !== "bigint") return parse!(input, options)
    if (isDecoding) return ParseResult.succeed(input)
    return BigIntSchemas.isFromNumber(original) && !Number.isSafeInteger(Number(input))
      ? ParseResult.succeed(new LongInteger(`${input}`))
      : parse!(input, options)
  })

const PROTOTYPE_KEY = new AST.PropertySignature(
  "__proto__",
  new AST.NeverKeyword({ [AST.TitleAnnotationId]: "another key, since this one would set the record's prototype" }),
  true,
  true
)

const isRecord = (ast: AST.AST): ast is AST.TypeLiteral =>
  AST.isTypeLiteral(ast) && ast.indexSignatures.length > 0
  && ast.propertySignatures.every(({ name }) => name !== PROTOTYPE_KEY.name)

const needsRewriting = (ast: AST.AST): boolean =>
  dropsAll(ast) || isRecord(ast) || BigIntSchemas.isBigInt(ast) || BigIntSchemas.isSafeRange(ast)

type Rewriter = (ast: AST.AST) => AST.AST

/** `maxSuspended` bounds how many suspended schemas it follows to tell whether a part needs a change. */
const rewriterWithin = (maxSuspended: number): Rewriter => {
  /**
   * `isJson` is false on the decoded side of a transformation. With `isStrict` nothing is dropped, and a value fails
   * instead: a union tries that first, so that `Void` never takes a value from a member that declares it.
   */
  const make = (isJson: boolean, isStrict: boolean): Rewriter =>
    memoized((ast) => {
      if (dropsAll(ast)) return withoutFields(ast, isStrict)
      if (BigIntSchemas.isSafeRange(ast)) return ast.from
      if (!mayContain(ast, needsRewriting, maxSuspended)) return ast
      const changed = mapChildren(ast, rewriterFor(isJson, isStrict), rewriterFor(false, isStrict))
      if (isJson && BigIntSchemas.isBigInt(ast)) return withLongIntegers(ast, changed)
      if (isRecord(changed)) {
        const fields = [...changed.propertySignatures, PROTOTYPE_KEY]
        return new AST.TypeLiteral(fields, changed.indexSignatures, { ...named(ast), ...ast.annotations })
      }
      if (isStrict || !AST.isUnion(ast) || !mayContain(ast, dropsAll, maxSuspended)) return changed
      const { [AST.DecodingFallbackAnnotationId]: _, ...annotations } = ast.annotations
      const strictly = AST.Union.make(ast.types.map((member) => rewriterFor(isJson, true)(member)), annotations)
      return custom(ast, [strictly, changed], ([strict, lenient]) => (input, options) =>
        ParseResult.orElse(strict!(input, { ...options, errors: "first" }), () => lenient!(input, options)))
    })
  const all = [false, true].map((isJson) => [false, true].map((isStrict) => make(isJson, isStrict)))
  const rewriterFor = (isJson: boolean, isStrict: boolean): Rewriter => all[Number(isJson)]![Number(isStrict)]!
  return rewriterFor(true, false)
}

const ofFinite = rewriterWithin(MAX_SUSPENDED)

/** For a schema that makes new nodes at each level. Looking ahead from each would build a thousand more. */
const ofEndless = rewriterWithin(0)

/** The same schema where there is nothing to change. */
export const rewrite: Rewriter = (ast) => mayContain(ast, () => false) ? ofEndless(ast) : ofFinite(ast)

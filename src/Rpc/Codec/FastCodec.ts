/**
 * Converts valid values faster than Effect's parser, which allocates for every field what it needs to report an error
 * there. Parts of a schema that are not compiled here go to that parser, and so does a value that does not fit.
 */
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import * as FieldCopier from "./FieldCopier.js"
import { mayContain, memoized } from "./SchemaAst.js"

/** The value does not fit, or needs the full parser. */
export const MISS: unique symbol = Symbol("miss")

/** Returns what Effect's parser would, or `MISS`. */
export type Convert = (value: unknown) => unknown

const OPTIONS = AST.defaultParseOption

/** Thrown where a part of the schema returns an effect. */
const NOT_SYNCHRONOUS = Symbol("not synchronous")

const valueOf = (result: unknown): unknown => {
  if (!Either.isEither(result)) throw NOT_SYNCHRONOUS
  return Either.isRight(result) ? result.right : MISS
}

const viaParser = (ast: AST.AST, isDecoding: boolean): Convert => {
  const parse = (isDecoding ? ParseResult.decodeUnknown : ParseResult.encodeUnknown)(Schema.make(ast))
  return (value) => valueOf(parse(value))
}

const inTurn = (first: Convert, second: Convert): Convert => (value) => {
  const converted = first(value)
  return converted === MISS ? MISS : second(converted)
}

const withoutFilters = (ast: AST.AST): AST.AST => AST.isRefinement(ast) ? withoutFilters(ast.from) : ast

const ofArray = (first: ReadonlyArray<Convert>, rest: Convert): Convert => (value) => {
  if (!Array.isArray(value) || value.length < first.length) return MISS
  const items: Array<unknown> = new Array(value.length)
  for (let index = 0; index < value.length; index++) {
    if ((items[index] = (index < first.length ? first[index]! : rest)(value[index])) === MISS) return MISS
  }
  return items
}

const ofStruct = (ast: AST.TypeLiteral, compile: (ast: AST.AST) => Convert): Convert => {
  const fields = ast.propertySignatures
    .map(({ isOptional, name, type }) => ({ isOptional, name: String(name), convert: compile(type) }))
  const copyFields = FieldCopier.make(fields, MISS)
  const names = new Set(fields.map(({ name }) => name))
  const other = ast.indexSignatures[0] && compile(ast.indexSignatures[0].type)
  return (value) => {
    if (!Predicate.isRecord(value)) return MISS
    const copy = copyFields(value)
    if (copy === undefined || other === undefined) return copy ?? MISS
    for (const key of Object.keys(value)) {
      const field = other(value[key])
      if (field === MISS) return MISS
      if (!names.has(key)) copy[key] = field
    }
    return copy
  }
}

/** Defaults and renamed keys. `struct` is a fresh copy, so it is changed in place. */
const ofFieldChanges = (ast: AST.TypeLiteralTransformation, isDecoding: boolean): Convert => (value) => {
  const struct = value as Record<PropertyKey, unknown>
  for (const each of ast.propertySignatureTransformations) {
    const from = isDecoding ? each.from : each.to
    const given = Object.hasOwn(struct, from) ? Option.some(struct[from]) : Option.none()
    const changed = isDecoding ? each.decode(given) : each.encode(given)
    delete struct[from]
    if (Option.isSome(changed)) struct[isDecoding ? each.to : each.from] = changed.value
  }
  return struct
}

const ofTransformation = (ast: AST.Transformation, isDecoding: boolean): Convert => {
  const { transformation } = ast
  const [before, after] = isDecoding ? [decoder(ast.from), decoder(ast.to)] : [encoder(ast.to), encoder(ast.from)]
  if (transformation._tag === "ComposeTransformation") return inTurn(before, after)
  if (transformation._tag === "TypeLiteralTransformation") {
    return inTurn(before, inTurn(ofFieldChanges(transformation, isDecoding), after))
  }
  const transform = isDecoding ? transformation.decode : transformation.encode
  return (value) => {
    const checked = before(value)
    const changed = checked === MISS ? MISS : valueOf(transform(checked, OPTIONS, ast, value))
    return changed === MISS ? MISS : after(changed)
  }
}

const firstOf = (members: ReadonlyArray<Convert>): Convert => (value) => {
  for (const member of members) {
    const converted = member(value)
    if (converted !== MISS) return converted
  }
  return MISS
}

const ofPrimitive = (ast: AST.AST): Convert | undefined => {
  if (AST.isLiteral(ast)) return (value) => value === ast.literal ? value : MISS
  if (AST.isStringKeyword(ast)) return (value) => typeof value === "string" ? value : MISS
  if (AST.isNumberKeyword(ast)) return (value) => typeof value === "number" ? value : MISS
  if (AST.isBooleanKeyword(ast)) return (value) => typeof value === "boolean" ? value : MISS
  return AST.isUndefinedKeyword(ast) ? (value) => value === undefined ? value : MISS : undefined
}

/** Undefined for a node that is left to the parser. */
const ofNode = (ast: AST.AST, isDecoding: boolean): Convert | undefined => {
  const compile = isDecoding ? decoder : encoder
  if (AST.ParseOptionsAnnotationId in ast.annotations) return undefined
  switch (ast._tag) {
    case "Refinement":
      return isDecoding
        ? inTurn(decoder(ast.from), (value) => Option.isNone(ast.filter(value, OPTIONS, ast)) ? value : MISS)
        : inTurn(decoder(AST.typeAST(ast)), encoder(withoutFilters(ast)))
    case "Transformation":
      return ofTransformation(ast, isDecoding)
    case "Declaration": {
      const parse = (isDecoding ? ast.decodeUnknown : ast.encodeUnknown)(...ast.typeParameters)
      return (value) => valueOf(parse(value, OPTIONS, ast))
    }
    case "TupleType":
      if (ast.rest.length !== 1 || ast.elements.some(({ isOptional }) => isOptional)) return undefined
      return ofArray(ast.elements.map(({ type }) => compile(type)), compile(ast.rest[0]!.type))
    case "TypeLiteral": {
      const [index, ...more] = ast.indexSignatures
      const isEmpty = index === undefined && ast.propertySignatures.length === 0
      if (isEmpty || more.length > 0 || (index !== undefined && !AST.isStringKeyword(index.parameter))) return undefined
      return ast.propertySignatures.every(({ name }) => typeof name === "string") ? ofStruct(ast, compile) : undefined
    }
    case "Union":
      // Among several structs, the parser's choice does not follow their order.
      if (ast.types.filter((member) => ofPrimitive(withoutFilters(member)) === undefined).length > 1) return undefined
      return firstOf(ast.types.map((member) => compile(member)))
    default:
      return ofPrimitive(ast)
  }
}

const decoder: (ast: AST.AST) => Convert = memoized((ast) => ofNode(ast, true) ?? viaParser(ast, true))
const encoder: (ast: AST.AST) => Convert = memoized((ast) => ofNode(ast, false) ?? viaParser(ast, false))

/** It compiles at the first value. From the first effect that the schema returns, it misses every value. */
export const make = (ast: AST.AST, isDecoding: boolean): Convert => {
  // In a union, the parser passes over some members whose fallback would take the value.
  const hasFallback = ({ annotations }: AST.AST): boolean => AST.DecodingFallbackAnnotationId in annotations
  let convert: Convert | undefined
  return (value) => {
    convert ??= mayContain(ast, hasFallback) ? () => MISS : (isDecoding ? decoder : encoder)(ast)
    try {
      return convert(value)
    } catch (thrown) {
      if (thrown !== NOT_SYNCHRONOUS) throw thrown
      convert = () => MISS
      return MISS
    }
  }
}

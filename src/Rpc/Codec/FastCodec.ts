/**
 * Validates and prints plain data, whose encoded and decoded forms are the same, faster than Effect's parser.
 * That parser allocates for every field what it needs to report an error there. Here it runs only after a miss.
 */
import * as Predicate from "effect/Predicate"
import * as AST from "effect/SchemaAST"
import { MAX_DEPTH } from "./Json/Prescan.js"
import { isPlain } from "./Json/Stringify.js"

/** The value does not fit, or needs the full parser. */
export const MISS: unique symbol = Symbol("miss")

export interface FastCodec {
  /** Returns what the parser would, or `MISS`. */
  readonly copy: (value: unknown) => unknown
  /** `JSON.stringify` of that, mostly without the copy. Also `MISS` where printing might change a value. */
  readonly print: (value: unknown) => string | undefined | typeof MISS
}

// eslint-disable-next-line no-control-regex
const NEEDS_ESCAPES = /["\\\x00-\x1f\ud800-\udfff]/

const ofString: FastCodec = {
  copy: (value) => typeof value === "string" ? value : MISS,
  print: (value) => typeof value !== "string" ? MISS : NEEDS_ESCAPES.test(value) ? JSON.stringify(value) : `"${value}"`
}

const ofNumber: FastCodec = {
  copy: (value) => typeof value === "number" ? value : MISS,
  print: (value) => Number.isFinite(value) && !Object.is(value, -0) ? String(value) : MISS
}

const ofBoolean: FastCodec = {
  copy: (value) => typeof value === "boolean" ? value : MISS,
  print: (value) => typeof value === "boolean" ? `${value}` : MISS
}

/** The other half of the depth is for the schema around the value. */
const printPlain: FastCodec["print"] = (value) => isPlain(value, MAX_DEPTH / 2) ? JSON.stringify(value) : MISS

const ofUnknown: FastCodec = { copy: (value) => value, print: printPlain }

const ofConstant = (constant: unknown): FastCodec => ({
  copy: (value) => value === constant ? value : MISS,
  print: (value) => value === constant ? printPlain(value) : MISS
})

const ofPrimitive = (ast: AST.AST): FastCodec | undefined => {
  switch (ast._tag) {
    case "StringKeyword":
      return ofString
    case "NumberKeyword":
      return ofNumber
    case "BooleanKeyword":
      return ofBoolean
    case "UndefinedKeyword":
      return ofConstant(undefined)
    case "Literal":
      return ofConstant(ast.literal)
    default:
      return undefined
  }
}

const printCopy = (copy: FastCodec["copy"]): FastCodec["print"] => (value) => {
  const checked = copy(value)
  return checked === MISS ? MISS : printPlain(checked)
}

const ofRefinement = (ast: AST.Refinement, from: FastCodec): FastCodec => {
  const copy = (value: unknown): unknown => {
    const checked = from.copy(value)
    return checked !== MISS && ast.filter(checked, AST.defaultParseOption, ast)._tag === "None" ? checked : MISS
  }
  return { copy, print: printCopy(copy) }
}

/** `JSON.stringify` is slow to start, and wins on a longer list. */
const LONGEST_PRINTED = 64

const ofArray = (item: FastCodec): FastCodec => {
  const each = (convert: FastCodec["copy"], value: unknown): Array<unknown> | typeof MISS => {
    if (!Array.isArray(value)) return MISS
    const items: Array<unknown> = new Array(value.length)
    for (let index = 0; index < value.length; index++) {
      if ((items[index] = convert(value[index])) === MISS) return MISS
    }
    return items
  }
  const copy = (value: unknown): unknown => each(item.copy, value)
  const printLong = printCopy(copy)
  const printItem = (value: unknown): unknown => item.print(value) ?? "null"
  const print: FastCodec["print"] = (value) => {
    if (Array.isArray(value) && value.length > LONGEST_PRINTED) return printLong(value)
    const texts = each(printItem, value)
    // Joined, because a string that is added up keeps a node for each piece.
    return texts === MISS ? MISS : `[${texts.join(",")}]`
  }
  return { copy, print }
}

const ofStruct = (signatures: ReadonlyArray<AST.PropertySignature>, types: ReadonlyArray<FastCodec>): FastCodec => {
  const fields = signatures.map(({ isOptional, name }, index) => {
    const key = `${JSON.stringify(name)}:`
    return { isOptional, name, type: types[index]!, first: `{${key}`, next: `,${key}` }
  })
  return {
    copy: (value) => {
      if (!Predicate.isRecord(value)) return MISS
      const copy: Record<PropertyKey, unknown> = {}
      for (const { isOptional, name, type } of fields) {
        if (isOptional && !Object.hasOwn(value, name)) continue
        const field = type.copy(value[name])
        if (field === MISS) return MISS
        copy[name] = field
      }
      return copy
    },
    print: (value) => {
      if (!Predicate.isRecord(value)) return MISS
      let text = ""
      for (const { first, isOptional, name, next, type } of fields) {
        if (isOptional && !Object.hasOwn(value, name)) continue
        const printed = type.print(value[name])
        if (printed === MISS) return MISS
        if (printed !== undefined) text += (text === "" ? first : next) + printed
      }
      return text === "" ? "{}" : `${text}}`
    }
  }
}

const firstOf = <A>(attempts: ReadonlyArray<(value: unknown) => A>) => (value: unknown): A | typeof MISS => {
  for (const attempt of attempts) {
    const outcome = attempt(value)
    if (outcome !== MISS) return outcome
  }
  return MISS
}

const ofUnion = (members: ReadonlyArray<FastCodec>): FastCodec => ({
  copy: firstOf(members.map(({ copy }) => copy)),
  print: firstOf(members.map(({ print }) => print))
})

const isPrimitive = (ast: AST.AST): boolean =>
  AST.isRefinement(ast) ? isPrimitive(ast.from) : ofPrimitive(ast) !== undefined

const all = (
  asts: ReadonlyArray<AST.AST>,
  combine: (parts: ReadonlyArray<FastCodec>) => FastCodec
): FastCodec | undefined => {
  const parts = asts.map(make)
  return parts.every((part) => part !== undefined) ? combine(parts) : undefined
}

/** Undefined where the schema has a transformation, or anything else that only the parser knows. */
export const make = (ast: AST.AST): FastCodec | undefined => {
  if (AST.ParseOptionsAnnotationId in ast.annotations || AST.DecodingFallbackAnnotationId in ast.annotations)
    return undefined
  switch (ast._tag) {
    case "UnknownKeyword":
      return ofUnknown
    case "Refinement":
      return all([ast.from], ([from]) => ofRefinement(ast, from!))
    case "TupleType":
      return ast.elements.length === 0 && ast.rest.length === 1
        ? all([ast.rest[0]!.type], ([item]) => ofArray(item!))
        : undefined
    case "TypeLiteral": {
      const fields = ast.propertySignatures
      if (fields.length === 0 || ast.indexSignatures.length > 0) return undefined
      if (fields.some(({ name }) => typeof name !== "string")) return undefined
      return all(fields.map(({ type }) => type), (types) => ofStruct(fields, types))
    }
    case "Union":
      // Among several structs, the parser's choice does not follow their order.
      return ast.types.filter((member) => !isPrimitive(member)).length <= 1 ? all(ast.types, ofUnion) : undefined
    default:
      return ofPrimitive(ast)
  }
}

/**
 * A quick check and copy for schemas of plain data, whose encoded and decoded forms are the same. Effect's parser
 * allocates for every field what it would need to report an error there; this leaves errors to a second pass by it.
 */
import * as AST from "effect/SchemaAST"

/** The value does not fit. */
export const MISS: unique symbol = Symbol("miss")

/** Returns what the parser would, or `MISS`. */
export type Shortcut = (value: unknown) => unknown

const ofPrimitive = (ast: AST.AST): Shortcut | undefined => {
  switch (ast._tag) {
    case "StringKeyword":
      return (value) => typeof value === "string" ? value : MISS
    case "NumberKeyword":
      return (value) => typeof value === "number" ? value : MISS
    case "BooleanKeyword":
      return (value) => typeof value === "boolean" ? value : MISS
    case "UndefinedKeyword":
      return (value) => value === undefined ? value : MISS
    case "Literal":
      return (value) => value === ast.literal ? value : MISS
    default:
      return undefined
  }
}

const ofRefinement = (ast: AST.Refinement, from: Shortcut): Shortcut => (value) => {
  const copy = from(value)
  return copy !== MISS && ast.filter(copy, AST.defaultParseOption, ast)._tag === "None" ? copy : MISS
}

const ofArray = (item: Shortcut): Shortcut => (value) => {
  if (!Array.isArray(value)) return MISS
  const copy: Array<unknown> = new Array(value.length)
  for (let index = 0; index < value.length; index++) if ((copy[index] = item(value[index])) === MISS) return MISS
  return copy
}

const ofStruct =
  (fields: ReadonlyArray<AST.PropertySignature>, types: ReadonlyArray<Shortcut>): Shortcut => (value) => {
    if (typeof value !== "object" || value === null || Array.isArray(value)) return MISS
    const copy: Record<PropertyKey, unknown> = {}
    for (let index = 0; index < fields.length; index++) {
      const { isOptional, name } = fields[index]!
      if (isOptional && !Object.hasOwn(value, name)) continue
      const field = types[index]!((value as Record<PropertyKey, unknown>)[name])
      if (field === MISS) return MISS
      copy[name] = field
    }
    return copy
  }

const ofUnion = (members: ReadonlyArray<Shortcut>): Shortcut => (value) => {
  for (const member of members) {
    const copy = member(value)
    if (copy !== MISS) return copy
  }
  return MISS
}

const isPrimitive = (ast: AST.AST): boolean =>
  AST.isRefinement(ast) ? isPrimitive(ast.from) : ofPrimitive(ast) !== undefined

const all = (
  asts: ReadonlyArray<AST.AST>,
  combine: (parts: ReadonlyArray<Shortcut>) => Shortcut
): Shortcut | undefined => {
  const parts = asts.map(make)
  return parts.every((part) => part !== undefined) ? combine(parts) : undefined
}

/** Undefined where the schema has a transformation, or anything else that only the parser knows. */
export const make = (ast: AST.AST): Shortcut | undefined => {
  if (AST.ParseOptionsAnnotationId in ast.annotations || AST.DecodingFallbackAnnotationId in ast.annotations)
    return undefined
  switch (ast._tag) {
    case "UnknownKeyword":
      return (value) => value
    case "Refinement":
      return all([ast.from], ([from]) => ofRefinement(ast, from!))
    case "TupleType":
      return ast.elements.length === 0 && ast.rest.length === 1
        ? all([ast.rest[0]!.type], ([item]) => ofArray(item!))
        : undefined
    case "TypeLiteral": {
      const fields = ast.propertySignatures
      if (fields.length === 0 || ast.indexSignatures.length > 0) return undefined
      return all(fields.map(({ type }) => type), (types) => ofStruct(fields, types))
    }
    case "Union":
      // Among several structs, the parser's choice does not follow their order.
      return ast.types.filter((member) => !isPrimitive(member)).length <= 1 ? all(ast.types, ofUnion) : undefined
    default:
      return ofPrimitive(ast)
  }
}

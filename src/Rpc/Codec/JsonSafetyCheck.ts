/** Finds the parts of a schema whose encoded side is not JSON, and suggests what to use in their place. */
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import { isFromString } from "./BigIntSchemas.js"
import { isAnyValue, MAX_SUSPENDED, resolve } from "./SchemaAst.js"
import { choicesOf } from "./UndefinedAndBigInts.js"

/** By Effect's name for a declared type, the schema to use. */
const REPLACEMENTS: ReadonlyMap<string, string> = new Map([
  ["Uint8Array", "Uint8ArrayFromBase64"],
  ["effect/DateTime.Utc", "DateTimeUtc"],
  ["effect/DateTime.Zoned", "DateTimeZoned"],
  ["effect/DateTime.TimeZone.Named", "TimeZoneNamed"],
  ["effect/DateTime.TimeZone.Offset", "TimeZoneOffset"],
  ["effect/Chunk.NonEmptyChunk", "NonEmptyChunk"],
  ...["Date", "URL", "ReadonlyMap", "ReadonlySet"].map((name) => [name, name] as const),
  ..."BigDecimal Cause Chunk Duration Either Exit FiberId HashMap HashSet List Option Redacted SortedSet".split(" ")
    .map((name) => [`effect/${name}`, name] as const)
])

/** Their `toJSON` gives a string. */
const PRINTED_AS_TEXT: ReadonlySet<string> = new Set(["Schema.Date", "Schema.URL", "Schema.DateTimeUtc"])

interface Class {
  readonly prototype: object
}

const replacementForInstances = (type: Class): string | undefined => {
  if (type === Date) return "Schema.Date"
  if (type === Error) return "Schema.Defect"
  if (type === Uint8Array || type === globalThis.Buffer) return "Schema.Uint8ArrayFromBase64"
  // A class with a JSON form of its own can go to a server that has another schema.
  const hasJsonForm = type === Object || type === Array || "toJSON" in Object(type.prototype)
  return hasJsonForm ? undefined : "Schema.Class, or Schema.transform from a JSON value"
}

const replacementForDeclared = (ast: AST.Declaration): string | undefined => {
  const name = REPLACEMENTS.get(Option.getOrUndefined(AST.getTypeConstructorAnnotation(ast))?._tag ?? "")
  if (name !== undefined) return `Schema.${/^(Map|Set)</.exec(String(ast))?.[1] ?? name}`
  if (String(ast).startsWith("Data<")) return "Schema.Data"
  if (Option.isSome(AST.getSurrogateAnnotation(ast))) return "the class itself, without Schema.typeSchema"
  const instance = ast.annotations[Schema.InstanceOfSchemaId] as { readonly constructor: Class } | undefined
  return instance && replacementForInstances(instance.constructor)
}

/** What to use in place of the node. Undefined if it may be JSON, as a program's own `Schema.declare` may. */
const replacementFor = (ast: AST.AST): string | undefined => {
  switch (ast._tag) {
    case "Refinement":
      return replacementFor(ast.from)
    case "Declaration":
      return replacementForDeclared(ast)
    case "BigIntKeyword":
      return "Schema.BigInt"
    case "Literal":
      return typeof ast.literal === "bigint" ? "Schema.transformLiteral from a string" : undefined
    case "SymbolKeyword":
    case "UniqueSymbol":
      return "Schema.Symbol"
    default:
      return undefined
  }
}

const isText = (ast: AST.AST): boolean => AST.isStringKeyword(ast) || isFromString(ast)

/** In `Union(Date, DateFromSelf)` and the like, another member sends the value or reads it. */
const isCovered = (member: AST.AST, { types }: AST.Union): boolean => {
  const replacement = replacementFor(member)
  return replacement !== undefined && types.some((other) =>
    replacementFor(other) === undefined && (
      replacementFor(AST.typeAST(other)) === replacement
      || choicesOf(other).some((choice) => isAnyValue(choice) || (PRINTED_AS_TEXT.has(replacement) && isText(choice)))
    )
  )
}

/** The children on JSON's side, each with its step in a path. */
const partsOf = (ast: AST.AST): ReadonlyArray<readonly [step: string, part: AST.AST]> => {
  switch (ast._tag) {
    case "Refinement":
    case "Transformation":
      return [["", ast.from]]
    case "Union":
      return ast.types.filter((member) => !isCovered(member, ast)).map((member) => ["", member])
    case "TupleType":
      return [
        ...ast.elements.map(({ type }, index) => [`[${index}]`, type] as const),
        ...ast.rest.map(({ type }) => ["[]", type] as const)
      ]
    case "TypeLiteral":
      return [
        ...ast.propertySignatures.flatMap(({ name, type }) =>
          typeof name === "symbol" ? [] : [[`.${name}`, type] as const]
        ),
        ...ast.indexSignatures.map(({ type }) => [".*", type] as const)
      ]
    default:
      return []
  }
}

const needsSymbolKeys = (ast: AST.AST): boolean =>
  AST.isTypeLiteral(ast) && (
    ast.propertySignatures.some(({ isOptional, name }) => typeof name === "symbol" && !isOptional)
    || ast.indexSignatures.some(({ parameter }) => AST.isSymbolKeyword(parameter))
  )

/** Such as `params.photo is Uint8ArrayFromSelf, which JSON cannot hold: use Schema.Uint8ArrayFromBase64`. */
export const problem = (root: AST.AST, name: string): string | undefined => {
  const paths = new Map([[root, name]])
  let suspended = 0
  for (const [ast, path] of paths) {
    const replacement = replacementFor(ast)
    if (replacement !== undefined) return `${path} is ${String(ast)}, which JSON cannot hold: use ${replacement}`
    if (needsSymbolKeys(ast)) return `${path} has a symbol as a key, which JSON cannot hold: use a string`
    const inner = AST.isSuspend(ast) && ++suspended <= MAX_SUSPENDED ? resolve(ast) : undefined
    for (const [step, part] of inner === undefined ? partsOf(ast) : [["", inner] as const]) {
      if (!paths.has(part)) paths.set(part, path + step)
    }
  }
  return undefined
}

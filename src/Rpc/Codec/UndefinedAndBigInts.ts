/**
 * Uses the schema to restore what JSON cannot tell apart: `undefined` from null in a list, and a bigint from a number.
 * A part is changed only where the schema would not take it as it came.
 */
import * as Equal from "effect/Equal"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import { isBigInt, isFromNumber } from "./BigIntSchemas.js"
import { keysOf, LongInteger, mapChanged, round } from "./Json/LongInteger.js"
import type { Path } from "./Json/Stringify.js"
import { isObject } from "./RpcMessage.js"
import { isAnyValue, MAX_SUSPENDED, mayContain, memoized, resolve } from "./SchemaAst.js"

/** What the JSON at one place may be. */
type Choices = ReadonlyArray<AST.AST>

/** The JSON side of each member of a union. A bigint's transformation stays as it is. */
export const choicesOf = (root: AST.AST): Choices => {
  const nodes = new Set([root])
  const choices: Array<AST.AST> = []
  let suspended = 0
  for (const ast of nodes) {
    if (AST.isUnion(ast)) ast.types.forEach((member) => nodes.add(member))
    else if (AST.isSuspend(ast)) nodes.add((++suspended > MAX_SUSPENDED ? undefined : resolve(ast)) ?? AST.anyKeyword)
    else if (AST.isRefinement(ast) || (AST.isTransformation(ast) && !isBigInt(ast))) nodes.add(ast.from)
    else choices.push(ast)
  }
  return choices
}

/** Call it only with a value in hand. By then every suspended schema is defined, so the answer can be kept. */
const knownChoicesOf: (ast: AST.AST) => Choices = memoized(choicesOf)

const isUndefined = (ast: AST.AST): boolean => AST.isUndefinedKeyword(ast) || AST.isVoidKeyword(ast)

const isNull = (ast: AST.AST): boolean => AST.isLiteral(ast) && ast.literal === null

/** A schema whose inside cannot be seen, so its JSON is left as it came. */
const isOpaque = (ast: AST.AST): boolean => isAnyValue(ast) || AST.isDeclaration(ast)

export const hasUndefinedItems = (root: AST.AST): boolean =>
  mayContain(root, (ast) =>
    AST.isTupleType(ast) && [...ast.elements, ...ast.rest].some(({ type }) => choicesOf(type).some(isUndefined)))

export const hasBigInts = (root: AST.AST): boolean => mayContain(root, isBigInt)

const typeAt = (ast: AST.AST, container: object, key: string | number): ReadonlyArray<AST.AST> => {
  if (AST.isTypeLiteral(ast)) {
    const field = ast.propertySignatures.find(({ name }) => String(name) === key)
    return field === undefined ? ast.indexSignatures.map(({ type }) => type) : [field.type]
  }
  const { elements, rest } = ast as AST.TupleType
  const fromEnd = (container as Array<unknown>).length - Number(key)
  const item = elements[Number(key)] ?? (fromEnd < rest.length ? rest.at(-fromEnd) : rest[0])
  return item === undefined ? [] : [item.type]
}

/** Whether the schema is a literal, such as a tag, that differs from `value`. */
const contradicts = (type: AST.AST, value: unknown): boolean => AST.isLiteral(type) && type.literal !== value

const mayFit = (ast: AST.AST, container: object): boolean => {
  if (AST.isTypeLiteral(ast)) {
    return isObject(container) && !ast.propertySignatures.some(({ isOptional, name, type }) =>
      !isOptional && contradicts(type, Reflect.get(container, name))
    )
  }
  if (!AST.isTupleType(ast) || !Array.isArray(container)) return false
  const { elements, rest } = ast
  return (rest.length > 0 || container.length <= elements.length)
    && elements.every(({ isOptional, type }, index) =>
      isOptional || (index < container.length && !contradicts(type, container[index]))
    )
}

/** The schemas that each item or field may have. */
const childTypesOf = (container: object, choices: Choices): ((key: string | number) => ReadonlyArray<AST.AST>) => {
  const fitting = choices.length === 1 && AST.isTypeLiteral(choices[0]!)
    ? choices
    : choices.filter((ast) => mayFit(ast, container))
  return (key) =>
    fitting.length === 1 ? typeAt(fitting[0]!, container, key) : fitting.flatMap((ast) => typeAt(ast, container, key))
}

const choicesAmong = (types: ReadonlyArray<AST.AST>): Choices =>
  types.length === 1 ? knownChoicesOf(types[0]!) : [...new Set(types.flatMap(knownChoicesOf))]

const restoreInteger = (value: number | LongInteger, choices: Choices): unknown => {
  const nearest = typeof value === "number" ? value : value.toJSON()
  if (!choices.some(isBigInt)) return nearest
  if (typeof value === "number" && (!Number.isSafeInteger(value) || choices.some(isFromNumber))) return value
  const digits = typeof value === "number" ? `${value}` : value.digits
  const isTakenAsNumber = choices.some((ast) =>
    AST.isNumberKeyword(ast) || (AST.isLiteral(ast) && ast.literal === nearest)
    || (AST.isEnums(ast) && ast.enums.some(([, member]) => member === nearest))
  )
  return isTakenAsNumber && `${nearest}` === digits ? nearest : BigInt(digits)
}

const meansUndefined = (choices: Choices): boolean =>
  choices.some(isUndefined) && !choices.some((ast) => isNull(ast) || isOpaque(ast))

const restoreIn = (value: unknown, choices: Choices): unknown => {
  if (typeof value !== "number" && (typeof value !== "object" || value === null)) return value
  if (choices.length === 0 || choices.some(isOpaque)) return round(value)
  if (typeof value === "number" || value instanceof LongInteger) return restoreInteger(value, choices)
  const typesAt = childTypesOf(value, choices)
  return mapChanged(value, (item, key) => {
    const own = choicesAmong(typesAt(key))
    return item === null && typeof key === "number" && meansUndefined(own) ? undefined : restoreIn(item, own)
  })
}

/** Parsed JSON as the rewritten schema takes it. A `LongInteger` becomes a bigint where one is asked for. */
export const restore = (json: unknown, ast: AST.AST): unknown => restoreIn(json, knownChoicesOf(ast))

/** Whether null and undefined decode to the same value, as with `OptionFromNullishOr`. */
const readsNullAsUndefined: (ast: AST.AST) => boolean = memoized((ast) => {
  const read = ParseResult.decodeUnknownOption(Schema.make(ast))
  return Option.exists(read(null), (value) => Equal.equals(Option.some(value), read(undefined)))
})

const lostIn = (value: unknown, choices: Choices): Path | undefined => {
  if (typeof value !== "object" || value === null || choices.length === 0 || choices.some(isOpaque)) return undefined
  const typesAt = childTypesOf(value, choices)
  for (const key of keysOf(value)) {
    const item: unknown = Reflect.get(value, key)
    const types = typesAt(key)
    const own = choicesAmong(types)
    const becomesNull = item === undefined && typeof key === "number" && own.some(isNull) && !own.some(isOpaque)
    if (becomesNull && !types.every(readsNullAsUndefined)) return [key]
    const path = lostIn(item, own)
    if (path !== undefined) return [key, ...path]
  }
  return undefined
}

/** The path of the first `undefined` in a list that would arrive as null, since the schema allows both there. */
export const lostUndefined = (encoded: unknown, ast: AST.AST): Path | undefined => lostIn(encoded, knownChoicesOf(ast))

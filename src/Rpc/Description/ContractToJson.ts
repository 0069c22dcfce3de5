/** Describes a contract as JSON, with a JSON Schema for each part, for `bkpr services` and OpenRPC. */
import * as Either from "effect/Either"
import * as JSONSchema from "effect/JSONSchema"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import { mapChildren } from "../Codec/SchemaAst.js"
import type { Service } from "../Service.js"

export interface Description {
  readonly name: string
  readonly methods: ReadonlyArray<{
    readonly name: string
    readonly kind: string
    readonly description?: string | undefined
    readonly idempotent: boolean
    readonly params?: unknown
    readonly result?: unknown
    readonly error?: unknown
  }>
}

const OPAQUE: AST.AST = Schema.Unknown.annotations({ description: "a value that has no JSON Schema" }).ast

const tryJsonSchema = (ast: AST.AST): JSONSchema.JsonSchema7Root | undefined =>
  Either.getOrUndefined(Either.try(() => JSONSchema.make(Schema.make(ast))))

/** JSON Schema needs a name to refer to. A class has one. */
const isNamed = (ast: AST.AST): boolean =>
  Option.isSome(AST.getJSONIdentifier(ast)) || (AST.isSuspend(ast) && isNamed(ast.f()))
  || (AST.isTransformation(ast) && AST.isTypeLiteral(ast.from) && AST.isDeclaration(ast.to)
    && Option.isSome(AST.getSurrogateAnnotation(ast.to)) && isNamed(ast.to))

/** Whether JSON Schema fails, if at all, at the node's children and not at the node. */
const failsWithin = (ast: AST.AST): boolean => {
  switch (ast._tag) {
    case "Suspend":
      return isNamed(ast)
    case "TupleType":
      return ast.rest.length <= 1
    default:
      return AST.isTypeLiteral(ast) || AST.isUnion(ast) || AST.isRefinement(ast) || AST.isTransformation(ast)
  }
}

/**
 * Replaces each part that JSON Schema cannot describe with "any value". `undefined` makes a struct's field optional,
 * and travels as null anywhere else.
 */
const describable = (ast: AST.AST, isField: boolean): AST.AST => {
  if (AST.isUndefinedKeyword(ast)) return isField ? ast : Schema.Null.ast
  if (!failsWithin(ast)) return tryJsonSchema(ast) === undefined ? OPAQUE : ast
  const isChildField = AST.isTypeLiteral(ast) || (isField && (AST.isUnion(ast) || AST.isTransformation(ast)))
  const changed = mapChildren(ast, (child) => describable(child, isChildField), (decoded) => decoded)
  if (AST.isTypeLiteral(changed)) {
    const fields = changed.propertySignatures.filter(({ name }) => typeof name === "string")
    return new AST.TypeLiteral(fields, changed.indexSignatures, changed.annotations)
  }
  // A class is described by another schema than its own.
  const surrogate = Option.getOrUndefined(AST.getSurrogateAnnotation(ast))
  if (surrogate === undefined || !AST.isTransformation(changed)) return changed
  const annotations = { ...changed.annotations, [AST.SurrogateAnnotationId]: describable(surrogate, false) }
  return new AST.Transformation(changed.from, changed.to, changed.transformation, annotations)
}

const generate = (ast: AST.AST): object => {
  try {
    return tryJsonSchema(ast) ?? JSONSchema.make(Schema.make(describable(AST.isSuspend(ast) ? ast.f() : ast, false)))
  } catch (cause) {
    return tryJsonSchema(AST.encodedAST(ast))
      ?? { $comment: `No JSON Schema: ${String(cause).replace(/\s+/g, " ").slice(0, 300)}` }
  }
}

/** A bound may be infinite, and an annotation may hold anything. */
const onlyJson = (_key: string, value: unknown): unknown =>
  typeof value === "bigint" || (typeof value === "number" && !Number.isFinite(value)) ? undefined : value

const jsonSchemaOf = (ast: AST.AST | undefined): unknown =>
  ast === undefined ? undefined : JSON.parse(JSON.stringify(generate(ast), onlyJson))

export const describe = ({ methods, name }: Service): Description => ({
  name,
  methods: Object.entries(methods).map(([name, { description, error, idempotent, kind, params, result }]) => ({
    name,
    kind,
    description,
    idempotent,
    params: jsonSchemaOf(params),
    result: jsonSchemaOf(result),
    error: jsonSchemaOf(error)
  }))
})

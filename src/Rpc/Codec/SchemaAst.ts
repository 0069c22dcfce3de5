/** Walks over a schema's syntax tree. */
import * as Either from "effect/Either"
import * as AST from "effect/SchemaAST"

/** Remembers the answer for each node. */
export const memoized = <A>(compute: (ast: AST.AST) => A): ((ast: AST.AST) => A) => {
  const known = new WeakMap<AST.AST, A>()
  return (ast) => {
    if (!known.has(ast)) known.set(ast, compute(ast))
    return known.get(ast) as A
  }
}

/** Undefined where it refers to a schema that is not defined yet. */
export const resolve = (ast: AST.Suspend): AST.AST | undefined => Either.getOrUndefined(Either.try(() => ast.f()))

/** A function that makes a new schema at each level never comes back to a node. */
export const MAX_SUSPENDED = 1000

/** A suspended schema has none. Memoized, since `mapChildren` builds a copy of the node, and walks come back to it. */
const childrenOf = memoized((ast): ReadonlyArray<AST.AST> => {
  const children: Array<AST.AST> = []
  mapChildren(ast, (child) => (children.push(child), child))
  return children
})

/** Whether any node of the tree passes the test. Where a suspended schema cannot be followed, it says yes. */
export const mayContain = (
  root: AST.AST,
  test: (ast: AST.AST) => boolean,
  maxSuspended: number = MAX_SUSPENDED
): boolean => {
  const nodes = new Set([root])
  let suspended = 0
  for (const ast of nodes) {
    if (AST.isSuspend(ast)) {
      const inner = ++suspended > maxSuspended ? undefined : resolve(ast)
      if (inner === undefined) return true
      nodes.add(inner)
    }
    if (test(ast)) return true
    for (const child of childrenOf(ast)) nodes.add(child)
  }
  return false
}

type Change = (ast: AST.AST) => AST.AST

/**
 * The node with its children changed. `changeDecoded` is for those that are not JSON's side: what a transformation
 * decodes to, and a declaration's parameters.
 */
export const mapChildren = (ast: AST.AST, change: Change, changeDecoded: Change = change): AST.AST => {
  const { annotations } = ast
  switch (ast._tag) {
    case "Declaration":
      return ast.typeParameters.length === 0
        ? ast
        : new AST.Declaration(ast.typeParameters.map(changeDecoded), ast.decodeUnknown, ast.encodeUnknown, annotations)
    case "Refinement":
      return new AST.Refinement(change(ast.from), ast.filter, annotations)
    case "Suspend":
      return new AST.Suspend(() => change(ast.f()), annotations)
    case "Transformation":
      return new AST.Transformation(change(ast.from), changeDecoded(ast.to), ast.transformation, annotations)
    case "TupleType":
      return new AST.TupleType(
        ast.elements.map((each) => new AST.OptionalType(change(each.type), each.isOptional, each.annotations)),
        ast.rest.map((each) => new AST.Type(change(each.type), each.annotations)),
        ast.isReadonly,
        annotations
      )
    case "TypeLiteral":
      return new AST.TypeLiteral(
        ast.propertySignatures.map((each) => withType(each, change(each.type))),
        ast.indexSignatures.map((each) => new AST.IndexSignature(each.parameter, change(each.type), each.isReadonly)),
        annotations
      )
    case "Union":
      return AST.Union.make(ast.types.map((member) => change(member)), annotations)
    default:
      return ast
  }
}

const withType = (field: AST.PropertySignature, type: AST.AST): AST.PropertySignature =>
  new AST.PropertySignature(field.name, type, field.isOptional, field.isReadonly, field.annotations)

/** Effect's parser takes it for any value but null and undefined, and passes that on whole. */
export const isEmptyStruct = (ast: AST.AST): boolean =>
  AST.isTypeLiteral(ast) && ast.propertySignatures.length + ast.indexSignatures.length === 0

export const isAnyValue = (ast: AST.AST): boolean => AST.isUnknownKeyword(ast) || AST.isAnyKeyword(ast)

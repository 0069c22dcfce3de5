/** Recognizes Effect's two schemas that decode to a bigint. Here they accept a JSON integer of any length. */
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"

/** Compares the transformation functions, which annotations and filters leave as they are. */
const isLike = (known: AST.AST) => (ast: AST.AST): boolean =>
  AST.isTransformation(ast) && AST.isTransformation(known) && ast.transformation === known.transformation

/** Travels as a string. */
export const isFromString: (ast: AST.AST) => boolean = isLike(Schema.BigInt.ast)

/** Travels as a number. */
export const isFromNumber: (ast: AST.AST) => boolean = isLike(Schema.BigIntFromNumber.ast)

export const isBigInt = (ast: AST.AST): boolean => isFromString(ast) || isFromNumber(ast)

const safeRange: AST.AST = AST.typeAST(Schema.BigIntFromNumber.ast)

/** The filter by which `BigIntFromNumber` keeps to what a double holds. */
export const isSafeRange = (ast: AST.AST): ast is AST.Refinement =>
  AST.isRefinement(ast) && AST.isRefinement(safeRange) && ast.filter === safeRange.filter

/** A contract as JSON, for `bkpr services`. */
import * as JSONSchema from "effect/JSONSchema"
import * as Schema from "effect/Schema"
import * as AST from "effect/SchemaAST"
import type { Service } from "../Rpc/Service.js"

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

const jsonSchemaOf = (ast: AST.AST | undefined): unknown => {
  if (ast === undefined) return undefined
  try {
    return JSONSchema.make(Schema.make(ast))
  } catch {
    // A filter or a recursive schema may lack the annotation that JSON Schema needs.
    try {
      return JSONSchema.make(Schema.make(AST.encodedAST(ast)))
    } catch (cause) {
      return { $comment: `No JSON Schema: ${String(cause).replace(/\s+/g, " ").slice(0, 300)}` }
    }
  }
}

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

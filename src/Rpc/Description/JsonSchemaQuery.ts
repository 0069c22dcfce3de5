/** Reads the types and fields of a JSON Schema. It may have come over the bus, so its shape is never assumed. */
import { isObject } from "../Codec/RpcMessage.js"

export type Node = Readonly<Record<string, unknown>>

const MAX_DEPTH = 16
const DEFINITION = "#/$defs/"

export const definitionsOf = (root: unknown): Node => isObject(root) && isObject(root.$defs) ? root.$defs : {}

export const referenceOf = ({ $ref }: Node): string | undefined =>
  typeof $ref === "string" && $ref.startsWith(DEFINITION)
    ? $ref.slice(DEFINITION.length).replaceAll("~1", "/").replaceAll("~0", "~")
    : undefined

/** The members of a union, with references followed. */
export const choicesOf = (schema: unknown, root: unknown = schema, depth: number = 0): ReadonlyArray<Node> => {
  if (!isObject(schema) || depth > MAX_DEPTH) return []
  const name = referenceOf(schema)
  const inner = name === undefined
    ? schema.anyOf ?? (schema.type ? undefined : schema.allOf)
    : [definitionsOf(root)[name]]
  return Array.isArray(inner) ? inner.flatMap((each) => choicesOf(each, root, depth + 1)) : [schema]
}

/** A choice without a type allows any. */
export const allows = (choices: ReadonlyArray<Node>, type: string): boolean =>
  choices.some((choice) => choice.type === undefined || choice.type === type)

export interface Field {
  readonly name: string
  readonly schema: unknown
  readonly required: boolean
}

/** In the order of listed params: as declared, with the optional ones last, as OpenRPC asks. */
export const fieldsOf = ({ properties, required }: Node): ReadonlyArray<Field> =>
  Object.entries(isObject(properties) ? properties : {})
    .map(([name, schema]) => ({ name, schema, required: Array.isArray(required) && required.includes(name) }))
    .sort((a, b) => Number(b.required) - Number(a.required))

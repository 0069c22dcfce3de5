/** Formats a method and its JSON Schemas as a one-line signature. */
import { shorten } from "../../../../Bus/internal/SafeText.js"
import { isObject } from "../../../../Rpc/Codec/RpcMessage.js"
import type { Methods } from "./ServiceDiscovery.js"

const MAX_DEPTH = 3

/** A JSON Schema at a glance, in the manner of a TypeScript type. */
const sketch = (schema: unknown, depth: number = 0): string => {
  if (!isObject(schema) || depth > MAX_DEPTH) return "…"
  const { $ref, anyOf, enum: choices, items, properties, required, type } = schema
  const inner = (each: unknown): string => sketch(each, depth + 1)
  if (typeof $ref === "string") return $ref.slice($ref.lastIndexOf("/") + 1)
  if (Array.isArray(anyOf)) return anyOf.map(inner).join(" | ")
  if (Array.isArray(choices)) return choices.map((choice) => JSON.stringify(choice)).join(" | ")
  if (Array.isArray(items)) return `[${items.map(inner).join(", ")}]`
  if (type === "array") return `Array<${inner(items)}>`
  if (!isObject(properties) || Object.keys(properties).length === 0) return typeof type === "string" ? type : "any"
  const mark = (name: string): string => Array.isArray(required) && required.includes(name) ? "" : "?"
  return `{ ${Object.entries(properties).map(([name, each]) => `${name}${mark(name)}: ${inner(each)}`).join(", ")} }`
}

const brief = (before: string, schema: unknown): string =>
  schema === undefined ? "" : before + shorten(sketch(schema), 200)

export const signatureOf = ({ error, name, params, result }: Methods[number]): string =>
  `${name}(${brief("", params)})${brief(": ", result)}${brief(", fails with ", error)}`

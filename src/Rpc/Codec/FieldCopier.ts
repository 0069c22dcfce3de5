/** Copies the declared fields of a struct, each through its own conversion. */
import { IS_NODE } from "../../Bus/internal/Platform.js"

export interface Field {
  readonly name: string
  readonly isOptional: boolean
  readonly convert: (value: unknown) => unknown
}

type Struct = Record<PropertyKey, unknown>

/** Undefined where a field's conversion has returned the mark of a miss. */
export type Copy = (value: Struct) => Struct | undefined

const inLoop = (fields: ReadonlyArray<Field>, miss: symbol): Copy => (value) => {
  const copy: Struct = {}
  for (const { convert, isOptional, name } of fields) {
    if (isOptional && !Object.hasOwn(value, name)) continue
    const field = convert(value[name])
    if (field === miss) return undefined
    copy[name] = field
  }
  return copy
}

/** The same loop, written out. V8 then learns the shape of this one struct, where the loop sees those of all. */
const unrolled = (fields: ReadonlyArray<Field>, miss: symbol): Copy => {
  const steps = fields.map(({ isOptional, name }, index) => {
    const key = JSON.stringify(name)
    return `if (${isOptional ? `Object.hasOwn(value, ${key})` : "true"}) {
      const field = fields[${index}].convert(value[${key}])
      if (field === miss) return undefined
      copy[${key}] = field
    }`
  })
  const source = `"use strict"; return (value) => { const copy = {}; ${steps.join("\n")} return copy }`
  return new Function("fields", "miss", source)(fields, miss) as Copy
}

export const make = (fields: ReadonlyArray<Field>, miss: symbol): Copy => {
  try {
    // A browser would report each attempt to a page's Content-Security-Policy.
    return (IS_NODE ? unrolled : inLoop)(fields, miss)
  } catch {
    // Node runs with --disallow-code-generation-from-strings.
    return inLoop(fields, miss)
  }
}

/** The user properties that an application sends with a request, as opposed to those of the protocol. */
import { textSize } from "../../Bus/internal/Bytes.js"
import type { Rule } from "../../Bus/internal/OptionCheck.js"
import { quote } from "../../Bus/internal/SafeText.js"

/** With the protocol's own, these stay within the 16 that a router takes. */
const MAX_COUNT = 8
const MAX_VALUE_BYTES = 1024

/** A list or a `Map` would lose its entries. */
export const RULE: Rule = [
  "an object of names and strings",
  (value: unknown): boolean => typeof value === "object" && value !== null && !(Symbol.iterator in value)
]

const NAME = /^[A-Za-z0-9][\w.-]{0,63}$/

const PROTOCOL_NAMES: ReadonlySet<string> = new Set(["auth", "clid", "addr", "fwd_to", "traceparent"])

export const isReserved = (name: string): boolean => name.startsWith("_bkpr") || PROTOCOL_NAMES.has(name)

/** Why an application cannot use the name, if it cannot. */
export const nameProblem = (name: string): string | undefined => {
  if (isReserved(name)) return `the property ${quote(name)} belongs to the protocol`
  if (NAME.test(name)) return undefined
  return `the property name ${quote(name)} is not a letter or digit, then up to 63 letters, digits, "_", "." and "-"`
}

/** Why the properties cannot be sent, if they cannot. It never quotes a value. */
export const problem = (properties: ReadonlyArray<readonly [name: string, value: unknown]>): string | undefined => {
  if (properties.length > MAX_COUNT) return `there are ${properties.length} properties, and the limit is ${MAX_COUNT}`
  for (const [name, value] of properties) {
    const wrongName = nameProblem(name)
    if (wrongName !== undefined) return wrongName
    if (typeof value !== "string") return `the property ${quote(name)} is not a string`
    if (textSize(value) > MAX_VALUE_BYTES) return `the property ${quote(name)} is over ${MAX_VALUE_BYTES} bytes`
  }
  return undefined
}

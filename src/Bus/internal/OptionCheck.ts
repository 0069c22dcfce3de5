/** Names an option of the wrong type, for callers that no compiler has checked. */
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"

/** What an option must be, in words and as a test. */
export type Rule = readonly [expected: string, accepts: (value: unknown) => boolean]

export const ofType = (type: "string" | "number" | "boolean" | "function"): Rule =>
  [`a ${type}`, (value) => typeof value === type]

export const wholeNumberFrom = (least: number): Rule => [
  `a whole number from ${least}`,
  (value) => Number.isInteger(value) && (value as number) >= least
]

export const duration: Rule = [
  `a duration, such as "5 seconds"`,
  (value: unknown): boolean => !Number.isNaN(value) && Option.isSome(Duration.decodeUnknown(value))
]

export const object: Rule = ["an object", Predicate.isRecord]

export const bytesOrText: Rule = [
  "a string or a Uint8Array",
  (value: unknown): boolean => typeof value === "string" || Predicate.isUint8Array(value)
]

export const redacted = (accepts: (value: unknown) => boolean): Rule => [
  "a string wrapped in Redacted.make",
  (value) => Redacted.isRedacted(value) && accepts(Redacted.value(value))
]

export const listOf = (items: string, [, accepts]: Rule): Rule => [
  `a list of ${items}`,
  (value) => Array.isArray(value) && [...value].every((item) => accepts(item))
]

export const oneOrMore = ([expected, accepts]: Rule): Rule => [
  `${expected}, or a list of them`,
  (value) => [value].flat().every((item) => accepts(item))
]

/** A string may be a secret, so only its type is shown. */
const describe = (value: unknown): string => {
  if (value === null || typeof value === "number" || typeof value === "boolean") return String(value)
  return Array.isArray(value) ? "a list" : typeof value === "object" ? "an object" : `a ${typeof value}`
}

/** Such as `concurrency is 0: expected a whole number from 1`. An undefined option is absent. */
export const problem = (options: object, rules: Readonly<Record<string, Rule>>): string | undefined => {
  for (const [name, [expected, accepts]] of Object.entries(rules)) {
    const value: unknown = Reflect.get(options, name)
    if (value !== undefined && !accepts(value)) return `${name} is ${describe(value)}: expected ${expected}`
  }
  return undefined
}

/** As `problem`, for what may not be absent. */
export const required = (options: object, rules: Readonly<Record<string, Rule>>): string | undefined => {
  const missing = Object.entries(rules).find(([name]) => Reflect.get(options, name) === undefined)
  return missing === undefined ? problem(options, rules) : `${missing[0]} is missing: expected ${missing[1][0]}`
}

/** Names an option of the wrong type, for callers that no compiler has checked. */
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"

/** What an option must be, in words and as a test. */
export type Rule = readonly [expected: string, accepts: (value: unknown) => boolean]

export const ofType = (type: "string" | "boolean" | "function"): Rule => [`a ${type}`, (value) => typeof value === type]

export const wholeNumberFrom = (least: number): Rule => [
  `a whole number from ${least}`,
  (value) => Number.isInteger(value) && (value as number) >= least
]

export const duration: Rule = [
  `a duration, such as "5 seconds"`,
  (value: unknown): boolean => !Number.isNaN(value) && Option.isSome(Duration.decodeUnknown(value))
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

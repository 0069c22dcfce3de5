/** The `expose` list of a router or a gateway. */
import * as MethodName from "./MethodName.js"

export const PATTERN = "an application's service, or SERVICE.*"

export const isPattern = (text: string): boolean =>
  MethodName.isName(text.replace(/\.\*$/, "")) && !MethodName.isReserved(text)

export const METHOD = "the full name of an application's method, such as tokens.verify"

export const isMethod = (text: string): boolean => MethodName.isMethodName(text) && !MethodName.isReserved(text)

/** Whether a service is listed. Without a list, all of the application's are. */
export const matcher = (patterns: Iterable<string> | undefined): (service: string) => boolean => {
  const exact = new Set(patterns)
  const prefixes = [...exact].filter((pattern) => pattern.endsWith("*")).map((pattern) => pattern.slice(0, -1))
  return (service) =>
    !MethodName.isReserved(service)
    && (patterns === undefined || exact.has(service) || prefixes.some((prefix) => service.startsWith(prefix)))
}

/** The names and patterns that stand for what both lists expose. */
export const intersection = (
  patterns: ReadonlyArray<string>,
  others: ReadonlyArray<string> | undefined
): ReadonlyArray<string> => [
  ...new Set([...patterns.filter(matcher(others)), ...others?.filter(matcher(patterns)) ?? []])
]

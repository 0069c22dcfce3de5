/** User properties as `Bus` shows them, by name, and as a packet has them, in pairs. */
import type { UserProperties as Pairs } from "../../Driver.js"

export type ByName = Readonly<Record<string, string | ReadonlyArray<string>>>

/** A name with no value is left out. */
export const toPairs = (properties: ByName = {}): Pairs =>
  Object.entries(properties).flatMap(([name, values]) => [values ?? []].flat().map((value) => [name, value] as const))

export const byName = (pairs: Pairs = []): Record<string, string | Array<string>> => {
  const values = new Map<string, Array<string>>()
  for (const [name, value] of pairs) {
    if (values.get(name)?.push(value) === undefined) values.set(name, [value])
  }
  return Object.fromEntries([...values].map(([name, all]) => [name, all.length === 1 ? all[0]! : all]))
}

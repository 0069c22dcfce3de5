/** Contracts: what a service is called, and which methods it has. Both sides import the same one. */
import { quote } from "../Bus/Text.js"
import type { Method } from "./Method.js"
import * as Names from "./Names.js"

/** A contract. */
export interface Service<out Methods extends Record<string, Method> = Record<string, Method>> {
  readonly name: string
  readonly methods: Methods
}

const check = (what: string, name: string, isValid: boolean, rule: string): void => {
  if (!isValid) throw new TypeError(`The ${what} name ${quote(name)} is not valid: expected ${rule}`)
  if (Names.isReserved(name))
    throw new TypeError(`The ${what} name ${quote(name)} is reserved: no part may begin with "_"`)
}

/**
 * Declares a service. A method named `"*"` stands for every call (or every notification) that the contract does not
 * name. Throws where a name cannot go on the wire.
 */
export const make = <const Methods extends Record<string, Method>>(
  name: string,
  methods: Methods
): Service<Methods> => {
  check("service", name, Names.isName(name), Names.NAME_RULE)
  for (const key of Object.keys(methods)) {
    check(
      "method",
      key,
      key === Names.ANY || (Names.isName(key) && !key.includes(".")),
      `letters, digits, "_" and "-"`
    )
    // A client with such a method would be taken for a promise, and called by every `await`.
    if (key === "then") throw new TypeError(`The method name "then" is reserved`)
  }
  return { name, methods }
}

/** Contracts: what a service is called, and which methods it has. Both sides import the same one. */
import { quote } from "../Bus/internal/SafeText.js"
import * as JsonSafetyCheck from "./Codec/JsonSafetyCheck.js"
import * as MethodName from "./internal/MethodName.js"
import type { Method } from "./Method.js"

/** A contract. */
export interface Service<out Methods extends Record<string, Method> = Record<string, Method>> {
  readonly name: string
  readonly methods: Methods
}

const check = (what: string, name: string, isValid: boolean, rule: string): void => {
  if (!isValid) throw new TypeError(`The ${what} name ${quote(name)} is not valid: expected ${rule}`)
  if (MethodName.isReserved(name))
    throw new TypeError(`The ${what} name ${quote(name)} is reserved: no part may begin with "_"`)
}

const KINDS: ReadonlyArray<unknown> = ["call", "stream", "notification"]

const checkMethod = (name: string, method: Method | undefined): void => {
  if (method === undefined || !KINDS.includes(method?.kind)) {
    throw new TypeError(`The method ${name} is not made by Method.call, Method.stream or Method.notification`)
  }
  const { error, kind, params, result } = method
  for (const [part, ast] of Object.entries({ params, [kind === "stream" ? "item" : "result"]: result, error })) {
    const problem = ast && JsonSafetyCheck.problem(ast, part)
    if (problem !== undefined) throw new TypeError(`In the method ${name}, ${problem}`)
  }
}

/**
 * Declares a service. A method named `"*"` stands for every call (or every notification) that the contract does not
 * name. Throws where a name cannot go on the wire, or a schema does not encode to JSON.
 */
export const make = <const Methods extends Record<string, Method>>(
  name: string,
  methods: Methods
): Service<Methods> => {
  if (typeof name !== "string") throw new TypeError("Service.make takes the service's name first, as a string")
  if (typeof methods !== "object" || methods === null) throw new TypeError(`The service ${quote(name)} has no methods`)
  check("service", name, MethodName.isName(name), MethodName.NAME_RULE)
  for (const key of Object.keys(methods)) {
    check(
      "method",
      key,
      key === MethodName.ANY || (MethodName.isName(key) && !key.includes(".")),
      `letters, digits, "_" and "-"`
    )
    // A client with such a method would be taken for a promise, and called by every `await`.
    if (key === "then") throw new TypeError(`The method name "then" is reserved`)
    checkMethod(`${name}.${key}`, methods[key])
  }
  return { name, methods }
}

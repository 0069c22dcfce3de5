/**
 * Defines contracts: a service's name, and its methods with their schemas.
 *
 * Start here. `Service.make` builds a contract from the declarations in `Method`. A worker serves it with
 * `Worker.layer`, and a caller gets a typed client from `Client.make`. Keep it in a module of its own, which both sides
 * import. It is safe in a browser.
 */
declare module "./Service.js" {}

import { quote } from "../Bus/internal/SafeText.js"
import * as JsonSafetyCheck from "./Codec/JsonSafetyCheck.js"
import * as MethodName from "./internal/MethodName.js"
import type { Method } from "./Method.js"

/**
 * A contract, as `Service.make` returns it. It is plain data, with no handlers and no connection. Use this type for
 * code that works with any contract.
 */
export interface Service<out Methods extends Record<string, Method> = Record<string, Method>> {
  /** The service's name, such as `"shop.cart"`. Each method's full name begins with it. */
  readonly name: string
  /** The methods by their short names, such as `add`. */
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
 * Declares a service's contract, for `Worker.layer` to serve and `Client.make` to call.
 *
 * A name is made of letters, digits, `_` and `-`, and may not begin with `_`. A service's name may have several such
 * parts, joined by dots. A method named `"*"` stands for every call, or every notification, that the contract does not
 * name.
 *
 * It throws a `TypeError` for a name that is not valid, and for a schema that does not encode to JSON, such as
 * `Schema.DateFromSelf`.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Method, Service } from "effect-beekeeper"
 *
 * export const Cart = Service.make("shop.cart", {
 *   add: Method.call({ params: Schema.Struct({ sku: Schema.String }), result: Schema.Int }),
 *   items: Method.stream({ item: Schema.String }),
 *   changed: Method.notification({ params: Schema.Struct({ count: Schema.Int }) })
 * })
 * ```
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

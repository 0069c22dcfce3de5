/** Method names, and the patterns that match them. */

const DOTTED = /^[\w-]+(?:\.[\w-]+)*$/

export const NAME_RULE = `letters, digits, "_" and "-", with dots between the parts`

/** The method of a contract that stands for all that it does not name. */
export const ANY = "*"

export const isName = (name: string): boolean => DOTTED.test(name)

/** Parts that begin with `_` belong to the framework. */
export const isReserved = (name: string): boolean => name.startsWith("_") || name.includes("._")

/** `shop.cart.add` is method `add` of service `shop.cart`. */
export const serviceOf = (method: string): string => method.slice(0, Math.max(method.lastIndexOf("."), 0))

export const isMethodName = (method: string): boolean => isName(method) && method.includes(".")

/** `pattern` is a method's full name, `service.*` or `*`. */
export const matches = (pattern: string, method: string): boolean =>
  pattern === method || pattern === ANY || pattern === `${serviceOf(method)}.${ANY}`

/** Finds the route of an HTTP request, for the gateway, the dashboard and the metrics server. */
import * as FindMyWay from "find-my-way-ts"

/** A path that ends in `*` matches whatever follows. */
export type Route<A> = readonly [methods: ReadonlyArray<string>, path: `/${string}`, target: A]

export interface Match<A> {
  /** Undefined where the path does not take the request's method. */
  readonly target: A | undefined
  /** The path's methods, for the Allow header. */
  readonly allow: string
  /** What the `*` matched, and what follows the `?`. Neither is decoded. */
  readonly wildcard: string
  readonly query: string
}

/** A path matches only as it is written, so that no other spelling of it gets past the rules of a reverse proxy. */
export const make = <A>(routes: ReadonlyArray<Route<A>>): (method: string, url: string) => Match<A> | undefined => {
  const paths = FindMyWay.make<Route<A>>({
    caseSensitive: true,
    ignoreDuplicateSlashes: false,
    ignoreTrailingSlash: false
  })
  for (const route of routes) paths.on("ANY", route[1], route)
  return (method, url) => {
    const path = url.split("?", 1)[0]!
    // The library would drop a scheme and host, decode escapes, and end the path at ";" or "#". No route has a space.
    const found = path.startsWith("/") ? paths.find("ANY", path.replace(/[%;#]/g, " ")) : undefined
    if (found === undefined) return undefined
    const [methods, pattern, target] = found.handler
    return {
      target: methods.includes(method) ? target : undefined,
      allow: methods.join(", "),
      wildcard: pattern.endsWith("*") ? path.slice(pattern.length - 1) : "",
      query: url.slice(path.length + 1)
    }
  }
}

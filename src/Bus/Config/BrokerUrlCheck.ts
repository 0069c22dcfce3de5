/** Checks a broker's URL. No message here shows any part of it, since it may hold a password. */
import * as Option from "effect/Option"

const SCHEMES: ReadonlyArray<string> = ["mqtt:", "mqtts:", "ws:", "wss:"]

const ESCAPES = "In a user name or a password, write / as %2F, ? as %3F, # as %23, \\ as %5C, @ as %40 and % as %25"
const ADVICE = `${ESCAPES}; or give the login apart from the URL, as "username" and "password"`

/** In a WebSocket's URL, an `@` may begin a part of the path, or stand in the value of a query parameter. */
const isPathOrQuery = (beforeAt: string): boolean =>
  !beforeAt.includes(":") || beforeAt.endsWith("/") || /[?&][\w.-]+=[^&#]*$/.test(beforeAt)

/**
 * A parser ends the host at the first `/`, `?` or `#`. With one of those in a password, it takes the user for the host,
 * the password's first digits for the port, and the rest for a path.
 */
const hasBrokenLogin = (text: string): boolean => {
  const isWebSocket = /^\s*wss?:/i.test(text)
  const rest = text.replace(/^[^:]*:\/*/, "")
  const hostEnd = rest.search(isWebSocket ? /[/?#\\]/ : /[/?#]/)
  const lastAt = rest.lastIndexOf("@")
  return hostEnd >= 0 && lastAt > hostEnd && !(isWebSocket && isPathOrQuery(rest.slice(0, lastAt)))
}

const decode = Option.liftThrowable(decodeURIComponent)
const parse = Option.liftThrowable((text: string) => new URL(text))

/** What keeps `text` from being a broker's URL, if anything, as the end of a sentence that begins with its name. */
export const problem = (text: string): string | undefined => {
  if (hasBrokenLogin(text)) return `has an @ after its host, so its login cannot be told from the rest. ${ADVICE}`
  const url = Option.getOrUndefined(parse(text))
  if (url === undefined) {
    return `cannot be read: expected one like mqtt://localhost:1883${text.includes("@") ? `. ${ADVICE}` : ""}`
  }
  if (!SCHEMES.includes(url.protocol) || url.hostname === "") {
    return "must begin with mqtt://, mqtts://, ws:// or wss://, and name a host"
  }
  if (Option.isNone(decode(`${url.username}:${url.password}`))) return `has a stray % in its login. ${ADVICE}`
  return url.protocol.startsWith("ws") && url.hash !== "" ? "has a #, which a WebSocket does not allow" : undefined
}

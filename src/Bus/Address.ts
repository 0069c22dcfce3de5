/** Where a message goes. An address is a value: only a driver turns it into its broker's topic or subject. */

/** `"other"` is any place outside the protocol, such as one where a foreign client wants its responses. */
export type Kind = "request" | "notification" | "response" | "inbox" | "log" | "other"

export interface Address {
  readonly kind: Kind
  readonly path: ReadonlyArray<string>
  /** In the notation of Beekeeper's protocol, for comparing, for logs and for the properties that name an address. */
  readonly text: string
}

/** As the last part of an address that is consumed, this stands for the path before it and for all paths below that. */
export const WILDCARD = "*"

const PREFIXES = { request: "req", notification: "msg", response: "res", inbox: "priv", log: "log" } as const

const KINDS: ReadonlyMap<string, Kind> = new Map(Object.entries(PREFIXES).map(([kind, text]) => [text, kind as Kind]))

/** Most addresses are only compared or replied to, so the parts are found on demand. */
class FromText implements Address {
  constructor(readonly text: string) {}

  get kind(): Kind {
    return KINDS.get(this.text.slice(0, Math.max(this.text.indexOf("/"), 0))) ?? "other"
  }

  get path(): ReadonlyArray<string> {
    return this.text.split("/").slice(this.kind === "other" ? 0 : 1)
  }
}

/** The reverse of `text`. Any text is some address. */
export const parse = (text: string): Address => new FromText(text)

export const make = (kind: Kind, path: ReadonlyArray<string>): Address =>
  parse(kind === "other" ? path.join("/") : `${PREFIXES[kind]}/${path.join("/")}`)

/** Where a service takes its calls, on the buses of a role. Without `service`, where the routers take them. */
export const request = (role: string, service?: string): Address =>
  make("request", [role, ...service?.split(".") ?? []])

/** Where a notification goes, by its full name. Without `method`, where the routers take them. */
export const notification = (role: string, method?: string): Address =>
  make("notification", [role, ...method?.split(".") ?? []])

/** Only the client with that id may read these. */
export const inbox = (clientId: string, ...path: ReadonlyArray<string>): Address => make("inbox", [clientId, ...path])

/** Who may connect, and which topics they may read and write. */
import type { Levels } from "./TopicTrie.js"

/** The rights that a login gives. */
export interface Grant {
  /** Equal for the connections that may take over each other's client id. Anonymous logins have none. */
  readonly account?: string | undefined
  /** Topic filters, in which `%c` is the client id and `%u` the user name. Absent: everything. */
  readonly read?: ReadonlyArray<string> | undefined
  readonly write?: ReadonlyArray<string> | undefined
}

/** How the client on one socket logs in. */
export interface Access {
  /** The remote address, for the log. */
  readonly peer?: string | undefined
  /** `undefined` refuses the login. */
  login(username: string | undefined, password: Uint8Array | undefined): Grant | undefined
}

export const allowAll: Access = { login: () => ({}) }

const PRIVATE = "priv"

/** The one client that may read a topic, if the topic is private. */
export const ownerOf = (topic: Levels): string | undefined => topic[0] === PRIVATE ? topic[1] : undefined

const isWildcard = (level: string | undefined): boolean => level === "+" || level === "#"

/** A wildcard in the first level does not reach the topics that begin with `$`. */
const missesSystem = (filter: Levels, other: Levels): boolean => isWildcard(filter[0]) && other[0]!.startsWith("$")

/** Whether `rule` matches every topic that `filter` does. A topic is a filter that matches only itself. */
const covers = (rule: Levels, filter: Levels): boolean => {
  if (missesSystem(rule, filter)) return false
  for (let index = 0; index < rule.length; index++) {
    if (rule[index] === "#") return true
    const level = filter[index]
    if (level === undefined || level === "#" || (rule[index] !== "+" && rule[index] !== level)) return false
  }
  return rule.length === filter.length
}

/** Whether some topic matches both. */
const overlaps = (left: Levels, right: Levels): boolean => {
  if (missesSystem(left, right) || missesSystem(right, left)) return false
  for (let index = 0; index < Math.max(left.length, right.length); index++) {
    const one = left[index], other = right[index]
    if (one === "#" || other === "#") return true
    if (one === undefined || other === undefined || (one !== other && one !== "+" && other !== "+")) return false
  }
  return true
}

/** A rule is left out where the name to put in it would add levels or wildcards. */
const expand = (rules: ReadonlyArray<string>, clientId: string, username: string): ReadonlyArray<Levels> =>
  rules
    .filter((rule) => !(rule.includes("%c") && /[/+#]/.test(clientId)))
    .filter((rule) => !(rule.includes("%u") && /[/+#]/.test(username)))
    .map((rule) => rule.replace(/%[cu]/g, (name) => name === "%c" ? clientId : username).split("/"))

/** A connected client's identity and rights. Its queued messages keep it after the connection is gone. */
export class Principal {
  readonly account: string | undefined
  private readonly read: ReadonlyArray<Levels> | undefined
  private readonly write: ReadonlyArray<Levels> | undefined

  constructor(readonly clientId: string, readonly username: string | undefined, grant: Grant) {
    this.account = grant.account
    this.read = grant.read && expand(grant.read, clientId, username ?? "")
    this.write = grant.write && expand(grant.write, clientId, username ?? "")
  }

  mayWrite(topic: Levels): boolean {
    return this.write === undefined || this.write.some((rule) => covers(rule, topic))
  }

  /** Whether the ACL allows all that a filter, or a topic, matches. Private topics are checked apart from this. */
  mayReadAll(filter: Levels): boolean {
    return this.read === undefined || this.read.some((rule) => covers(rule, filter))
  }

  /** Whether a subscription could ever be given anything. */
  mayReadSome(filter: Levels): boolean {
    const owner = ownerOf(filter)
    if (owner !== undefined && owner !== this.clientId && !isWildcard(owner)) return false
    return this.read === undefined || this.read.some((rule) => overlaps(rule, filter))
  }
}

/** Checks the user names and passwords of a listener. */
import * as Redacted from "effect/Redacted"
import { createHash, randomBytes, timingSafeEqual } from "node:crypto"
import { filterProblem, parseFilter } from "../Mqtt/Packet/Topic.js"
import type { User } from "./BrokerOptions.js"
import type { Access } from "./TopicAcl.js"

// Digests have one length, so comparing them says nothing of a password's.
const digest = (password: Uint8Array | string): Buffer => createHash("sha256").update(password).digest()

const checkRules = (name: string, user: User): void => {
  for (const right of ["read", "write"] as const) {
    for (const rule of user[right] ?? []) {
      const problem = parseFilter(rule).group === undefined ? filterProblem(rule) : "must be written without $share"
      if (problem !== undefined) {
        throw new RangeError(`the ${right} filter ${JSON.stringify(rule)} of user ${JSON.stringify(name)} ${problem}`)
      }
    }
  }
}

/** The password check of a listener. Throws a `RangeError` for an ACL that is not a list of topic filters. */
export const login = (users: Readonly<Record<string, User>>): Access["login"] => {
  const given = Object.entries(users).filter(([, user]) => user !== undefined)
  const known = new Map(given.map(([name, user]) => {
    checkRules(name, user)
    const secret = digest(Redacted.value(user.password))
    // One name with two passwords, on two listeners, is two users.
    const account = `${secret.toString("hex")}:${name}`
    return [name, { secret, grant: { account, read: user.read, write: user.write } }]
  }))
  const nobody = randomBytes(32)
  return (username, password) => {
    const user = username === undefined ? undefined : known.get(username)
    return timingSafeEqual(digest(password ?? ""), user?.secret ?? nobody) ? user?.grant : undefined
  }
}

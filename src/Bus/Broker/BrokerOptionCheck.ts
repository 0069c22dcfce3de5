/** Checks the types of `Broker.layer`'s options. The values of the limits are checked in Limits.ts. */
import * as Predicate from "effect/Predicate"
import * as OptionCheck from "../internal/OptionCheck.js"
import { quote } from "../internal/SafeText.js"
import type { Listener, Options, User } from "./BrokerOptions.js"

const { bytesOrText, listOf, object, ofType, oneOrMore, problem, redacted, required } = OptionCheck

const texts = listOf("strings", ofType("string"))
const secret = redacted(bytesOrText[1])

/** Node takes a port as a string too, as it comes from the environment. */
const isPort = (value: unknown): boolean =>
  value === null || ((typeof value === "number" || typeof value === "string") && /^\s*\d+\s*$/.test(`${value}`))

const LISTENER: Readonly<Record<string, OptionCheck.Rule>> = {
  // A URL would be shown with its password in the error of listening.
  host: ["an address or a host name", (value) => typeof value === "string" && !/[/@]/.test(value)],
  port: ["a whole number from 0 to 65535", isPort],
  protocol: ofType("string"),
  tls: object,
  users: object
}

const under = (parent: string, found: string | undefined): string | undefined => found && `${parent}.${found}`

const userProblem = (name: string, user: User | undefined): string | undefined => {
  const path = `users[${quote(name)}]`
  if (!Predicate.isRecord(user)) return problem({ [path]: user }, { [path]: object })
  return under(path, required(user, { password: secret }) ?? problem(user, { read: texts, write: texts }))
}

const listenerProblem = (listener: Listener): string | undefined => {
  const { protocol, tls, users } = listener
  const keyPair = { cert: oneOrMore(bytesOrText), key: redacted(() => true) }
  return problem(listener, protocol === "ws" ? { ...LISTENER, origins: texts } : LISTENER)
    ?? under("tls", tls && (required(tls, keyPair) ?? problem(tls, { ca: bytesOrText })))
    ?? Object.entries(users ?? {}).map(([name, user]) => userProblem(name, user)).find(Predicate.isString)
}

/** Names the first option of a wrong type, such as `listeners[0].port`. */
export const optionProblem = (options: Options): string | undefined =>
  problem({ options }, { options: object })
    ?? problem(options, { listeners: listOf("objects", object), limits: object })
    ?? options.listeners?.map((each, index) => under(`listeners[${index}]`, listenerProblem(each)))
      .find(Predicate.isString)

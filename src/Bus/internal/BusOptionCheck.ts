/** Checks the types of a bus's options. Null counts as absent, and 0 and 1 as booleans. */
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { BusOptions, TlsOptions } from "../BusOptions.js"
import type { PublishOptions, SubscribeOptions } from "../BusService.js"
import * as OptionCheck from "./OptionCheck.js"

type AnyRules = Readonly<Record<string, OptionCheck.Rule>>
type Rules<Options> = { readonly [Name in keyof Options]-?: OptionCheck.Rule }

const { bytesOrText, object, ofType, oneOrMore, redacted, wholeNumberFrom } = OptionCheck

const text = ofType("string")
const flag: OptionCheck.Rule = ["a boolean", (value) => typeof value === "boolean" || value === 0 || value === 1]
const name: OptionCheck.Rule = ["a string", (value) => typeof value === "string" || typeof value === "number"]
const qos: OptionCheck.Rule = ["0 or 1", (value) => value === 0 || value === 1]
const secret = redacted((value) => value === undefined || bytesOrText[1](value))

const isUrl = (value: unknown): boolean => {
  const url: unknown = Redacted.isRedacted(value) ? Redacted.value(value) : value
  return typeof url === "string" || (url !== value && url instanceof URL)
}

const userProperties: OptionCheck.Rule = [
  "an object of strings, or of lists of strings",
  (value) => Predicate.isRecord(value) && !(Symbol.iterator in value)
]

const BUS: Rules<Omit<BusOptions, "timeout" | "keepAlive">> = {
  id: name,
  role: name,
  url: oneOrMore(["a string or a Redacted string", isUrl]),
  tls: ["an object", (value) => Predicate.isRecord(value) || typeof value === "boolean"],
  username: text,
  password: secret,
  orderedAcks: flag,
  authSalt: redacted(() => true),
  forwardTo: name
}

const TLS: Rules<TlsOptions> = {
  ca: oneOrMore(bytesOrText),
  cert: oneOrMore(bytesOrText),
  key: redacted(() => true),
  serverName: text,
  verify: flag
}

const PUBLISH: Rules<Omit<PublishOptions, "qos">> = {
  retain: flag,
  expiry: OptionCheck.duration,
  responseTopic: text,
  correlationData: ["a Uint8Array", Predicate.isUint8Array],
  contentType: text,
  userProperties
}

const SUBSCRIBE: Rules<Omit<SubscribeOptions, "qos">> = {
  manualAck: flag,
  prefetch: wholeNumberFrom(1),
  noLocal: flag,
  retained: ofType("boolean"),
  retainAsPublished: flag,
  capacity: wholeNumberFrom(1),
  userProperties
}

/** Such as the options that come from a JSON file or a database row. */
export const withoutNulls = <Options extends object>(options: Options): Options =>
  Predicate.isRecord(options) && Object.values(options).includes(null)
    ? { ...options, ...Object.fromEntries(Object.entries(options).map(([key, value]) => [key, value ?? undefined])) }
    : options

const within = (parent: string, options: unknown, rules: AnyRules): string | undefined => {
  const problem = Predicate.isRecord(options) ? OptionCheck.problem(withoutNulls(options), rules) : undefined
  return problem && `${parent}.${problem}`
}

const messageProblem = (options: PublishOptions | SubscribeOptions, rules: AnyRules): string | undefined => {
  if (!object[1](options)) return OptionCheck.problem({ options }, { options: object })
  const values = Object.fromEntries(Object.keys(options.userProperties ?? {}).map((key) => [key, oneOrMore(text)]))
  return OptionCheck.problem({ QoS: options.qos }, { QoS: qos })
    ?? OptionCheck.problem(options, rules)
    ?? within("userProperties", options.userProperties, values)
}

export const ofBus = (options: BusOptions): string | undefined =>
  !Predicate.isRecord(options) || options instanceof URL
    ? `options must be a URL as a string or a Redacted, or an object such as { url: ["mqtt://one", "mqtt://two"] }`
    : OptionCheck.problem(options, BUS) ?? within("tls", options.tls, TLS)

export const ofTls = (tls: TlsOptions | undefined): string | undefined =>
  OptionCheck.problem({ tls }, { tls: BUS.tls }) ?? within("tls", tls, TLS)

export const ofPublish = (topic: unknown, payload: unknown, options: PublishOptions): string | undefined =>
  OptionCheck.required({ topic, payload }, { topic: text, payload: bytesOrText }) ?? messageProblem(options, PUBLISH)

export const ofSubscribe = (filters: unknown, options: SubscribeOptions): string | undefined =>
  OptionCheck.required({ filters }, { filters: oneOrMore(text) }) ?? messageProblem(options, SUBSCRIBE)

/** Checks the settings of the gateway and the dashboard. Each error names its key. */
import * as ConfigError from "effect/ConfigError"
import * as Effect from "effect/Effect"
import type { Predicate } from "effect/Predicate"
import { quote } from "../../../Bus/internal/SafeText.js"

export type Checked<A> = Effect.Effect<A, ConfigError.ConfigError>

export const invalid = (key: string, message: string): Checked<never> =>
  Effect.fail(ConfigError.InvalidData([key], message))

export const wholeNumber = (key: string, value: number, min: number, max: number): Checked<number> =>
  Number.isInteger(value) && value >= min && value <= max
    ? Effect.succeed(value)
    : invalid(key, `expected a whole number from ${min} to ${max}`)

export const port = (key: string, value: number): Checked<number> => wholeNumber(key, value, 0, 65_535)

/** Node would read an empty host as every interface. */
export const listenHost = (host: string = "127.0.0.1"): Checked<string> =>
  host === "" ? invalid("listen_addr", "expected an address") : Effect.succeed(host)

type Names = ReadonlyArray<string>

export const setOf = (key: string, list: Names, isValid: Predicate<string>, what: string): Checked<Set<string>> => {
  const wrong = list.find((text) => !isValid(text))
  if (wrong === undefined) return Effect.succeed(new Set(list))
  // What stands before an @ may be a URL's password.
  const shown = wrong.includes("@") ? `item ${list.indexOf(wrong) + 1}, which has an "@",` : quote(wrong)
  return invalid(key, `${shown} is not ${what}`)
}

const lower = (list: Names): Names => list.map((text) => text.toLowerCase())

const isHost = (text: string): boolean => /^(\*|[\w.-]+)$/.test(text)
const isOrigin = (text: string): boolean => /^(\*|[a-z][a-z\d+.-]*:\/\/[^\s/*@?#]+)$/.test(text)

export const hosts = (list: Names = []): Checked<Set<string>> =>
  setOf("hosts", lower(list), isHost, "a host name, with no port")

export const origins = (list: Names = []): Checked<Set<string>> =>
  setOf("origins", lower(list), isOrigin, "an origin such as https://shop.example, with no path")

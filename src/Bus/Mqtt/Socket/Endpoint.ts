/** A bus's URLs as the brokers that can be dialled, with their logins. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { type BusError, invalid } from "../../BusError.js"
import type { BusOptions } from "../../BusOptions.js"
import * as BrokerUrlCheck from "../../Config/BrokerUrlCheck.js"
import { textProblem } from "../../internal/SafeText.js"
import type { Socket } from "./Socket.js"

/** Starts to connect, calls one of the two callbacks in a later turn, and returns a way to give up. */
export type Dial = (onOpen: (socket: Socket) => void, onError: (cause: Error) => void) => () => void

/** One broker of a bus. */
export interface Endpoint {
  /** Its address, with no secret. */
  readonly label: string
  readonly username?: string | undefined
  readonly password?: Redacted.Redacted | undefined
  readonly dial: Dial
}

const DEFAULT_PORTS: Readonly<Record<string, string>> = { "mqtt:": "1883", "mqtts:": "8883", "ws:": "", "wss:": "" }

const unescape = (text: string): string | undefined => text === "" ? undefined : decodeURIComponent(text)

/** The endpoints that `options` names. `dialer` gets each URL with its port filled in and its login taken out. */
export const fromOptions = (
  options: BusOptions,
  dialer: (url: URL) => Effect.Effect<Dial, BusError>
): Effect.Effect<ReadonlyArray<Endpoint>, BusError> => {
  const urls = [options.url ?? "mqtt://localhost"].flat()
  if (urls.length === 0) return Effect.fail(invalid("The bus's list of URLs is empty"))
  return Effect.forEach(urls, (given, index) =>
    Effect.gen(function* () {
      const text = String(typeof given === "string" ? given : Redacted.value(given))
      const unusable = BrokerUrlCheck.problem(text)
      const which = urls.length > 1 ? ` number ${index + 1}` : ""
      if (unusable !== undefined) return yield* invalid(`The bus's URL${which} ${unusable}`)
      const url = new URL(text)
      const username = options.username ?? unescape(url.username)
      const inUrl = unescape(url.password)
      const password = options.password ?? (inUrl === undefined ? undefined : Redacted.make(inUrl))
      url.username = url.password = ""
      url.port ||= DEFAULT_PORTS[url.protocol]!
      const label = `${url.protocol}//${url.host}`
      if (options.tls && (url.protocol === "mqtt:" || url.protocol === "ws:")) {
        return yield* invalid(`TLS options are set, but ${label} is not encrypted: use mqtts:// or wss://`)
      }
      if (password !== undefined && username === undefined) return yield* invalid("The bus's password needs a username")
      // It would throw inside a socket's callback, where nothing can catch it.
      const problem = username === undefined ? undefined : textProblem(username)
      if (problem !== undefined) return yield* invalid(`The bus's username ${problem}`)
      return { label, username, password, dial: yield* dialer(url) }
    }))
}

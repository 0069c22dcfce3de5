/** The options that mean the same on every broker, checked and with their defaults. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { type BusError, invalid } from "./BusError.js"
import type { BusOptions } from "./BusOptions.js"
import { quote } from "./internal/SafeText.js"

export interface BusSettings {
  readonly id: string
  readonly role: string
  readonly forwardTo: string | undefined
  readonly authSalt: Redacted.Redacted
  /** The brokers' URLs without their logins, or `IN_MEMORY`. */
  readonly brokers: ReadonlyArray<string>
  readonly timeoutMillis: number
  readonly triesForEver: boolean
}

export const IN_MEMORY = "memory"

const TIMEOUT_MILLIS = 30_000

export const millisOf = (name: string, input: Duration.DurationInput): Effect.Effect<number, BusError> =>
  Option.match(Number.isNaN(input) ? Option.none() : Duration.decodeUnknown(input), {
    onNone: () => Effect.fail(invalid(`The bus's ${name} is no duration: expected one like "30 seconds"`)),
    onSome: (duration) => Effect.succeed(Duration.toMillis(duration))
  })

export const make = (options: BusOptions, brokers: ReadonlyArray<string>): Effect.Effect<BusSettings, BusError> =>
  Effect.gen(function* () {
    const { id = "backend", role = id, forwardTo } = options
    for (const [name, value] of Object.entries({ id, role, forwardTo })) {
      if (value === undefined || /^[\w-]+$/.test(value)) continue
      return yield* invalid(`The bus's ${name} is ${quote(value)}: expected letters, digits, "_" and "-" only`)
    }
    const timeout = yield* millisOf("timeout", options.timeout ?? TIMEOUT_MILLIS)
    const triesForEver = timeout === 0 || timeout === Infinity
    const timeoutMillis = triesForEver ? TIMEOUT_MILLIS : timeout
    const authSalt = options.authSalt ?? Redacted.make(id)
    return { id, role, forwardTo, authSalt, brokers, timeoutMillis, triesForEver }
  })

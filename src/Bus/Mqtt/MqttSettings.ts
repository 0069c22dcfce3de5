import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type { BusError } from "../BusError.js"
import type { BusOptions } from "../BusOptions.js"
import { quote } from "../internal/SafeText.js"
import { type Endpoint, invalid } from "./Socket/Endpoint.js"

/** `BusOptions`, checked and with every default filled in. */
export interface Settings {
  readonly id: string
  readonly role: string
  readonly forwardTo: string | undefined
  readonly authSalt: Redacted.Redacted
  readonly endpoints: ReadonlyArray<Endpoint>
  readonly timeoutMillis: number
  readonly triesForEver: boolean
  /** As announced in CONNECT. The broker waits for us one and a half times as long. */
  readonly keepAliveSeconds: number
  /** Caps the keep-alive on our side: we ping twice a period, and wait one and a half for the broker. */
  readonly longestPeriodSeconds: number
  readonly orderedAcks: boolean
}

const TIMEOUT_MILLIS = 30_000

/**
 * By default the broker waits for a blocked event loop longer than a pool's `hang_timeout` does, or it would give the
 * worker's calls to another. A silent broker has no such excuse, and is given up sooner.
 */
export const KEEP_ALIVE_SECONDS = 60
export const PERIOD_SECONDS = 20

const millis = (name: string, input: Duration.DurationInput): Effect.Effect<number, BusError> =>
  Option.match(Number.isNaN(input) ? Option.none() : Duration.decodeUnknown(input), {
    onNone: () => Effect.fail(invalid(`The bus's ${name} is no duration: expected one like "30 seconds"`)),
    onSome: (duration) => Effect.succeed(Duration.toMillis(duration))
  })

export const make = (options: BusOptions, endpoints: ReadonlyArray<Endpoint>): Effect.Effect<Settings, BusError> =>
  Effect.gen(function* () {
    const { id = "backend", role = id, forwardTo, orderedAcks = false } = options
    for (const [name, value] of Object.entries({ id, role, forwardTo })) {
      if (value === undefined || /^[\w-]+$/.test(value)) continue
      return yield* invalid(`The bus's ${name} is ${quote(value)}: expected letters, digits, "_" and "-" only`)
    }
    const timeout = yield* millis("timeout", options.timeout ?? TIMEOUT_MILLIS)
    const keepAlive = yield* millis("keepAlive", options.keepAlive ?? KEEP_ALIVE_SECONDS * 1000)
    const triesForEver = timeout === 0 || timeout === Infinity
    return {
      id,
      role,
      forwardTo,
      authSalt: options.authSalt ?? Redacted.make(id),
      endpoints,
      timeoutMillis: triesForEver ? TIMEOUT_MILLIS : timeout,
      triesForEver,
      keepAliveSeconds: Math.min(Math.ceil(keepAlive / 1000), 0xffff),
      longestPeriodSeconds: options.keepAlive === undefined ? PERIOD_SECONDS : Infinity,
      orderedAcks
    }
  })

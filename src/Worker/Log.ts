/** The logger under `Effect.log*`, and the three of Beekeeper's nine levels that Effect lacks. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import type { Bus } from "../Bus/BusService.js"
import { withoutNulls } from "../Bus/internal/BusOptionCheck.js"
import * as OptionCheck from "../Bus/internal/OptionCheck.js"
import { effectLevelOf, type Level, LEVEL_ANNOTATION, LEVELS } from "./Logging/LogFormat.js"
import * as Loggers from "./Logging/Loggers.js"

export type { Level } from "./Logging/LogFormat.js"
export type { LogOptions as Options } from "./Logging/Loggers.js"

const oneOf = (names: ReadonlyArray<unknown>): OptionCheck.Rule =>
  [`one of ${names.join(", ")}`, (value) => names.includes(value)]

const RULES: Readonly<Record<string, OptionCheck.Rule>> = {
  pool: OptionCheck.ofType("string"),
  level: oneOf(LEVELS),
  format: oneOf(["pretty", "plain", "json"]),
  write: OptionCheck.ofType("function")
}

/** Logs to the terminal, or to `write`, and to `log/…` on the bus. A pool provides this to its workers. */
export const layer = (options: Loggers.LogOptions): Layer.Layer<never, never, Bus> => {
  const given = withoutNulls({ ...options })
  const problem = OptionCheck.required(given, { service: OptionCheck.ofType("string") })
    ?? OptionCheck.problem(given, RULES)
  if (problem !== undefined) return Layer.die(new TypeError(`In Log.layer, ${problem}`))
  return Layer.provideMerge(Loggers.bus(given), Loggers.lines(given))
}

/** Logs to your own logger and nowhere else. To log to it as well, use `Logger.add`. */
export const replace = (logger: Logger.Logger<unknown, unknown>): Layer.Layer<never> =>
  Logger.isLogger(logger) ? Loggers.only(logger) : Layer.die(new TypeError("Log.replace takes a Logger"))

const at = (level: Level) => (...message: ReadonlyArray<unknown>): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWithLevel(effectLevelOf(level), ...message), LEVEL_ANNOTATION, level)

/** Level 2, between fatal and critical. */
export const alert: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("alert")

/** Level 3, above error. */
export const critical: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("critical")

/** Level 6, between warning and info. */
export const notice: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("notice")

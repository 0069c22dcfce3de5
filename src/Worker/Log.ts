/**
 * Sets where `Effect.log` writes, and adds the three of Beekeeper's nine levels that Effect lacks.
 *
 * A pool sets up logging for its workers. Outside a pool, `Log.layer` gives the same lines and publishes them on the
 * bus. `Log.replace` logs to your own logger instead.
 */
declare module "./Log.js" {}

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

/**
 * Sends `Effect.log` entries to standard error or to `write`, and publishes each to `log/LEVEL/NAME` on the bus.
 *
 * Use it in a program that runs outside a pool, so that `bkpr log` can show its entries too. A pool already provides
 * this to its workers. It replaces the loggers that were there.
 *
 * @example
 * ```ts
 * import { Effect, Layer } from "effect"
 * import { Bus, Log } from "effect-beekeeper"
 *
 * const LogLive = Log.layer({ service: "importer", level: "debug", format: "json" }).pipe(
 *   Layer.provide(Bus.layer("mqtt://localhost:1883"))
 * )
 *
 * await Effect.runPromise(Effect.provide(Effect.logInfo("Import started"), LogLive))
 * ```
 */
export const layer = (options: Loggers.LogOptions): Layer.Layer<never, never, Bus> => {
  const given = withoutNulls({ ...options })
  const problem = OptionCheck.required(given, { service: OptionCheck.ofType("string") })
    ?? OptionCheck.problem(given, RULES)
  if (problem !== undefined) return Layer.die(new TypeError(`In Log.layer, ${problem}`))
  return Layer.provideMerge(Loggers.bus(given), Loggers.lines(given))
}

/**
 * Logs to your own logger alone, in place of the pool's or those of `Log.layer`, so entries no longer go to the bus.
 * Provide it to a worker's layer. To keep those loggers and add yours, use Effect's `Logger.add`.
 *
 * @example
 * ```ts
 * import { Logger } from "effect"
 * import { Log } from "effect-beekeeper"
 *
 * const JsonToStdout = Log.replace(Logger.withConsoleLog(Logger.jsonLogger))
 * ```
 */
export const replace = (logger: Logger.Logger<unknown, unknown>): Layer.Layer<never> =>
  Logger.isLogger(logger) ? Loggers.only(logger) : Layer.die(new TypeError("Log.replace takes a Logger"))

const at = (level: Level) => (...message: ReadonlyArray<unknown>): Effect.Effect<void> =>
  Effect.annotateLogs(Effect.logWithLevel(effectLevelOf(level), ...message), LEVEL_ANNOTATION, level)

/**
 * Logs at level 2, between fatal and critical. Use it for a failure that someone must act on at once. Other loggers
 * than this library's see it as `Fatal`.
 */
export const alert: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("alert")

/**
 * Logs at level 3, between alert and error. Use it for a failure that affects more than one request. Other loggers than
 * this library's see it as `Error`.
 */
export const critical: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("critical")

/**
 * Logs at level 6, between warning and info. Use it for a normal event that an operator should see. Other loggers than
 * this library's see it as `Info`.
 */
export const notice: (...message: ReadonlyArray<unknown>) => Effect.Effect<void> = at("notice")

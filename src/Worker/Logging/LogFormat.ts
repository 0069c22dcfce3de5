/** Beekeeper's nine log levels, and the formats in which a log entry is printed. */
import * as Cause from "effect/Cause"
import * as HashMap from "effect/HashMap"
import type * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { printable, shorten } from "../../Bus/internal/SafeText.js"
import { show, showCause } from "./ValueToText.js"

/** From 1, the most severe, to 9. */
export const LEVELS = ["fatal", "alert", "critical", "error", "warning", "notice", "info", "debug", "trace"] as const

/**
 * The name of one of Beekeeper's nine log levels, from `"fatal"`, the most severe, to `"trace"`. Use it for the `level`
 * option of `Log.layer`.
 */
export type Level = (typeof LEVELS)[number]

export const numberOf = (level: Level): number => LEVELS.indexOf(level) + 1

/** As an operator writes it: by name, in any case, or by number. */
export const parseLevel = (text: string): Level | undefined => {
  const name = text.toLowerCase().replace(/^warn$/, "warning")
  return LEVELS.find((level) => name === level || name === `${numberOf(level)}`)
}

/**
 * Effect has six levels. The other three are logged at the nearest one, with their own name in an annotation.
 * `colour` is an ANSI code.
 */
const STYLES: Readonly<Record<Level, { readonly effectLevel: LogLevel.LogLevel, readonly colour: string }>> = {
  fatal: { effectLevel: LogLevel.Fatal, colour: "1;31" },
  alert: { effectLevel: LogLevel.Fatal, colour: "1;31" },
  critical: { effectLevel: LogLevel.Error, colour: "1;31" },
  error: { effectLevel: LogLevel.Error, colour: "31" },
  warning: { effectLevel: LogLevel.Warning, colour: "33" },
  notice: { effectLevel: LogLevel.Info, colour: "36" },
  info: { effectLevel: LogLevel.Info, colour: "32" },
  debug: { effectLevel: LogLevel.Debug, colour: "2" },
  trace: { effectLevel: LogLevel.Trace, colour: "2" }
}

export const effectLevelOf = (level: Level): LogLevel.LogLevel => STYLES[level].effectLevel

export const LEVEL_ANNOTATION = "bkpr.level"

const MAX_MESSAGE_LENGTH = 32 * 1024
const MAX_ANNOTATION_LENGTH = 1024

export type Format = "pretty" | "plain" | "json"

export interface Entry {
  readonly level: Level
  readonly date: Date
  readonly message: string
  readonly annotations: Readonly<Record<string, string>>
}

/** Who wrote an entry. */
export interface Source {
  readonly service: string
  readonly pool: string
  readonly host: string
  readonly pid: number
}

export const entryOf = ({ annotations, cause, date, logLevel, message }: Logger.Logger.Options<unknown>): Entry => {
  const { [LEVEL_ANNOTATION]: named, ...rest } = Object.fromEntries(
    HashMap.map(annotations, (value) => shorten(show(value, MAX_ANNOTATION_LENGTH), MAX_ANNOTATION_LENGTH))
  )
  const own = logLevel._tag.toLowerCase()
  const text = [message].flat().map((value) => show(value, MAX_MESSAGE_LENGTH)).join(" ")
  const parts = [text, Cause.isEmpty(cause) ? "" : showCause(cause)]
  return {
    level: LEVELS.find((level) => level === named) ?? LEVELS.find((level) => level === own) ?? "trace",
    date,
    message: shorten(parts.filter((part) => part !== "").join("\n"), MAX_MESSAGE_LENGTH),
    annotations: rest
  }
}

/** The message with its annotations, where there is no place for fields. */
export const textOf = ({ annotations, message }: Entry): string => {
  const [first, ...more] = message.split("\n")
  const fields = Object.entries(annotations)
    .map(([name, value]) => `${name}=${/^[\w.:/-]+$/.test(value) ? value : JSON.stringify(value)}`)
  return [[first, ...fields].join(" "), ...more].join("\n")
}

const paint = (colour: string, text: string): string => process.env.NO_COLOR ? text : `\x1b[${colour}m${text}\x1b[0m`

/**
 * One entry, with no final newline. Control characters are shown as escapes, and a message's later lines are
 * indented, so that no text can pass for an entry of its own.
 */
export const format = (entry: Entry, source: Source, style: Format): string => {
  const { annotations, date, level, message } = entry
  if (style === "json") {
    return printable(JSON.stringify({ time: date.toISOString(), level, ...source, message, annotations }))
  }
  const text = textOf(entry).split(/\r?\n/).map(printable).join("\n    ")
  const who = printable(`${source.service}[${source.pid}]`)
  if (style === "plain") return `${date.toISOString()} ${level.padEnd(8)} ${who} ${text}`
  const time = `${date.toTimeString().slice(0, 8)}.${String(date.getMilliseconds()).padStart(3, "0")}`
  return `${paint("2", time)} ${paint(STYLES[level].colour, level.padEnd(8))} ${paint("2", who)} ${text}`
}

/** The two Effect loggers: one writes lines of text, and one publishes entries on the bus. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as HashSet from "effect/HashSet"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import { hostname } from "node:os"
import * as Address from "../../Bus/Address.js"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection } from "../../Bus/Driver.js"
import { printRequest } from "../../Rpc/Codec/RpcMessage.js"
import * as LogFormat from "./LogFormat.js"

/** With this many messages unsent, an entry is not published, so that logging never displaces calls. */
const MAX_BACKLOG = 1000

/** The options of `Log.layer`: how entries are labelled, which are logged, and where their lines go. */
export interface LogOptions {
  /** The name that each entry carries, such as that of your program. */
  readonly service: string
  /** The pool's name that each entry carries. Default: none. */
  readonly pool?: string | undefined
  /** The least severe level that is logged. Default: `"info"`. */
  readonly level?: LogFormat.Level | undefined
  /** How lines are written. Default: `"pretty"` if they go to a terminal, and otherwise `"plain"`. */
  readonly format?: LogFormat.Format | undefined
  /** Takes each entry's text, with no final newline. Default: standard error. */
  readonly write?: ((line: string) => void) | undefined
}

const sourceOf = ({ pool = "", service }: LogOptions): LogFormat.Source =>
  ({ service, pool, host: hostname(), pid: process.pid })

/** Effect filters by its minimum level, which a fiber may change. This filters among the levels that map to one. */
const sink = ({ level = "info" }: LogOptions, take: (entry: LogFormat.Entry) => void): Logger.Logger<unknown, void> =>
  Logger.make((options) => {
    const entry = LogFormat.entryOf(options)
    const isBelow = LogFormat.numberOf(entry.level) > LogFormat.numberOf(level)
    if (!isBelow || LogFormat.effectLevelOf(entry.level) !== LogFormat.effectLevelOf(level)) take(entry)
  })

/** Makes `logger` the only one, beside the one that adds entries to spans. */
export const only = (logger: Logger.Logger<unknown, unknown>): Layer.Layer<never> =>
  Layer.scopedDiscard(Effect.locallyScoped(FiberRef.currentLoggers, HashSet.make(logger, Logger.tracerLogger)))

/** Writes lines, in place of every other logger. It needs no bus, so it can log the bus's own errors. */
export const lines = (options: LogOptions): Layer.Layer<never> => {
  const source = sourceOf(options)
  const style = options.format ?? (options.write === undefined && process.stderr.isTTY ? "pretty" : "plain")
  const write = options.write ?? ((line) => void process.stderr.write(`${line}\n`))
  return Layer.provideMerge(
    only(sink(options, (entry) => write(LogFormat.format(entry, source, style)))),
    Logger.minimumLogLevel(LogFormat.effectLevelOf(options.level ?? "info"))
  )
}

/** Adds a logger that publishes to `log/LEVEL/NAME`. */
export const bus = (options: LogOptions): Layer.Layer<never, never, Bus> =>
  Logger.addEffect(Effect.map(currentConnection, (connection) => {
    const source = sourceOf(options)
    const name = options.service.replace(/[^\w.-]+/g, "-") || "-"
    return sink(options, (entry) => {
      if (connection.backlog >= MAX_BACKLOG) return
      const level = LogFormat.numberOf(entry.level)
      const params = { level, ...source, message: LogFormat.textOf(entry), tstamp: entry.date.getTime() / 1000 }
      const address = Address.make("log", [`${level}`, name])
      connection.send({ address, payload: printRequest(entry.level, JSON.stringify(params)) })
    })
  }))

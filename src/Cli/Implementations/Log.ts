/** `bkpr log`: prints past entries from a log tail, and with `--follow` new ones from the buses. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BusError } from "../../Bus/BusError.js"
import type { Bus } from "../../Bus/BusService.js"
import * as LogFilter from "../../Pool/Services/LogTail/LogFilter.js"
import * as LogSubscription from "../../Pool/Services/LogTail/LogSubscription.js"
import * as LogTailClient from "../../Pool/Services/LogTail/LogTailClient.js"
import type { LogEntry, LogQuery } from "../../Pool/Services/LogTail/LogTailContract.js"
import * as LogFormat from "../../Worker/Logging/LogFormat.js"
import { asAdmin, type BusFlags, withBus } from "../internal/BusConnection.js"
import { ExitCode, usage } from "../internal/CliError.js"
import { note, print, toJson } from "../internal/TerminalOutput.js"

interface Flags extends BusFlags, Pick<LogQuery, "host" | "pool" | "service" | "message"> {
  readonly number: number | undefined
  readonly level: string | undefined
  readonly follow: boolean
  readonly verbose: boolean
}

/** What may wait for a slow reader, before entries are skipped. */
const MAX_WAITING_BYTES = 64 * 1024 * 1024

const lineOf = (entry: LogEntry, { json, verbose }: Flags): string => {
  const { host, message, pid, pool, service } = entry
  const [level, date] = [LogFormat.LEVELS[entry.level - 1]!, new Date(entry.tstamp * 1000)]
  if (json) return toJson({ time: date.toISOString(), level, service, pool, host, pid, message })
  const source = { host, pool, pid, service: verbose ? `${host}:${pool}:${service}` : service }
  const style = process.stdout.isTTY && !verbose ? "pretty" : "plain"
  return LogFormat.format({ level, date, message: message.trimEnd(), annotations: {} }, source, style)
}

/** Straight from the buses: asking a log tail again and again would miss entries, and each time ask another. */
const subscribe: Effect.Effect<Effect.Effect<Array<LogEntry>>, BusError, Bus | Scope.Scope> = Effect.gen(function* () {
  const arrived = Effect.unsafeMakeLatch()
  const waiting: Array<LogEntry> = []
  let [bytes, skipped] = [0, 0]
  const collect = (payload: Uint8Array): void => {
    if ((bytes += payload.length) > MAX_WAITING_BYTES) return void skipped++
    const entry = LogFilter.parse(payload)
    if (entry !== undefined) waiting.push(entry)
    arrived.unsafeOpen()
  }
  yield* LogSubscription.listen(collect, ({ message }) => note(message))
  return Effect.gen(function* () {
    yield* arrived.await
    const [entries, lost] = [waiting.splice(0), skipped]
    bytes = skipped = 0
    arrived.unsafeClose()
    if (lost > 0) yield* note(`Skipped ${lost} entries, which came faster than they were read`)
    return entries
  })
})

export const run = (flags: Flags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { follow, host, message, number = 10, pool, service } = flags
    if (number < 0) return yield* usage("--number takes a whole number from 0")
    const least = flags.level === undefined ? undefined : LogFormat.parseLevel(flags.level)
    if (flags.level !== undefined && least === undefined) {
      return yield* usage(`--level takes 1 to 9, or one of ${LogFormat.LEVELS.join(", ")}`)
    }
    const level = least && LogFormat.numberOf(least)
    const query = { level, host, pool, service, message }
    const select = yield* Effect.mapError(
      LogFilter.compile(query),
      ({ data }) => usage(`Wrong filter: ${String(data)}`)
    )
    const show = (entries: ReadonlyArray<LogEntry>): Effect.Effect<void> =>
      entries.length === 0 ? Effect.void : print(entries.map((entry) => lineOf(entry, flags)).join("\n"))

    yield* Effect.gen(function* () {
      const next = follow ? yield* subscribe : undefined
      const past = number === 0 ? [] : yield* LogTailClient.tail(query, number, "15 seconds").pipe(
        asAdmin("log tail"),
        Effect.catchIf(
          (error) => follow && error.exitCode === ExitCode.notRunning,
          ({ message }) => Effect.as(note(message), [])
        )
      )
      yield* show(past)
      if (next === undefined) return
      const shown = new Set(past.map(LogFilter.identify))
      yield* Effect.forever(next.pipe(
        Effect.flatMap((entries) => select(entries, Infinity)),
        Effect.flatMap((entries) => show(entries.filter((entry) => !shown.delete(LogFilter.identify(entry)))))
      ))
    }).pipe(withBus(flags, follow))
  })

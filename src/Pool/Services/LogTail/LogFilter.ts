/** Parses log entries from the bus, and filters them by untrusted regular expressions. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { createContext, Script } from "node:vm"
import { yieldToEventLoop } from "../../../Bus/internal/EventLoop.js"
import { quote, shorten } from "../../../Bus/internal/SafeText.js"
import { parseIncoming } from "../../../Rpc/Codec/RpcMessage.js"
import { InvalidParams } from "../../../Rpc/RpcError.js"
import { LogEntry, type LogQuery } from "./LogTailContract.js"

const MAX_PAYLOAD = 1024 * 1024
const MAX_MESSAGE = 40 * 1024
const MAX_NAME = 256

const decode = Schema.decodeUnknownOption(LogEntry)

/** Copies the text, since a slice would keep all of the original in memory. */
const truncate = (text: string, limit: number): string =>
  text.length > limit ? Buffer.from(shorten(text, limit)).toString() : text

/** Undefined where the payload is no entry. */
export const parse = (payload: Uint8Array): LogEntry | undefined => {
  const entry = payload.length > MAX_PAYLOAD
    ? undefined
    : Option.getOrUndefined(decode(parseIncoming(payload)?.body.params))
  return entry && {
    ...entry,
    service: truncate(entry.service, MAX_NAME),
    host: truncate(entry.host, MAX_NAME),
    pool: truncate(entry.pool, MAX_NAME),
    message: truncate(entry.message, MAX_MESSAGE)
  }
}

/** A key by which to find an entry that came both from a log tail and from the bus. */
export const identify = ({ host, message, pid, tstamp }: LogEntry): string => `${tstamp} ${pid} ${host} ${message}`

export const FIELDS = ["host", "pool", "service", "message"] as const

const MAX_PATTERN = 500

/** The longest that matching holds the event loop, how often one entry may use all of that, and the time for all. */
const TURN_MILLIS = 20
const MAX_STALLS = 5
const TOTAL_MILLIS = 5_000

// Only a script's timeout can stop a regular expression that backtracks without end.
const script = new Script("task()")
let context: { task?: () => void } | undefined

const runFor = (millis: number, task: () => void): void => {
  try {
    script.runInContext(Object.assign(context ??= createContext({}), { task }), { timeout: millis })
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw error
  } finally {
    delete context?.task
  }
}

/** The last `count` of the entries that match, oldest first. */
export type Select = (entries: ReadonlyArray<LogEntry>, count: number) => Effect.Effect<Array<LogEntry>, InvalidParams>

export const compile = (query: LogQuery): Effect.Effect<Select, InvalidParams> =>
  Effect.gen(function* () {
    const fields = FIELDS.filter((field) => query[field])
    const patterns = yield* Effect.forEach(fields, (field) => {
      const source = query[field]!
      const invalid = (why: string): InvalidParams =>
        new InvalidParams({ data: `the ${field} pattern ${quote(source, 40)} ${why}` })
      return source.length > MAX_PATTERN
        ? Effect.fail(invalid(`is over ${MAX_PATTERN} characters`))
        : Effect.try({
          try: () => [field, new RegExp(source, "i")] as const,
          catch: () => invalid("is no regular expression")
        })
    })
    const isWanted = (entry: LogEntry): boolean =>
      entry.level <= (query.level ?? Infinity) && entry.tstamp > (query.after ?? -Infinity)
      && patterns.every(([field, pattern]) => pattern.test(entry[field]))

    return Effect.fnUntraced(function* (entries, count) {
      // A set, because a turn that is cut off may do its last entry twice.
      const found = new Set<LogEntry>()
      const endsAt = performance.now() + TOTAL_MILLIS
      let index = entries.length - 1
      const isDone = (): boolean => index < 0 || found.size >= count
      const task = (): void => {
        for (; !isDone(); index--) if (isWanted(entries[index]!)) found.add(entries[index]!)
      }
      if (patterns.length === 0) task()
      for (let stalls = 0; !isDone();) {
        if (stalls >= MAX_STALLS || performance.now() > endsAt) {
          return yield* new InvalidParams({ data: "a pattern takes too long to match; make it simpler" })
        }
        const from = index
        runFor(TURN_MILLIS, task)
        stalls = index === from ? stalls + 1 : 0
        yield* yieldToEventLoop
      }
      return [...found].reverse()
    })
  })

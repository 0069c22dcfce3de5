/** Asks a log tail for entries. It may be Perl's. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Bus } from "../../../Bus/Bus.js"
import * as Client from "../../../Rpc/Client.js"
import type { CallError } from "../../../Rpc/RpcError.js"
import * as LogFilter from "./LogFilter.js"
import { type LogEntry, type LogQuery, LogTail } from "./LogTailContract.js"

/** Perl's log tail crashes on any other pattern, the empty one included. */
const PERL_PATTERN = /^[\w .*+?:,()\-[\]\\]+$/

/** How many of the latest entries are searched here, for a pattern that the log tail has not applied. */
const SEARCHED = 5_000

/**
 * The last `count` entries that match. Patterns that Perl refuses go in `_bkpr`, where our log tail applies them. Any
 * other ignores them and answers with many entries, so they are applied here too.
 */
export const tail = (
  query: LogQuery,
  count: number,
  timeout: Duration.DurationInput
): Effect.Effect<ReadonlyArray<LogEntry>, CallError, Bus> =>
  Effect.gen(function* () {
    const select = yield* LogFilter.compile(query)
    const client = yield* Client.make(LogTail)
    const fields = LogFilter.FIELDS.filter((field) => query[field])
    const patternsOf = (chosen: typeof fields): LogQuery =>
      Object.fromEntries(chosen.map((field) => [field, query[field]]))
    const ask = (plain: typeof fields): Effect.Effect<ReadonlyArray<LogEntry>, CallError> => {
      const common = { level: query.level, ...patternsOf(plain) }
      if (plain.length === fields.length) return client.tail({ ...common, count }, { timeout })
      const wide = { ...common, count: Math.max(count, SEARCHED), _bkpr: { count, ...patternsOf(fields) } }
      return Effect.flatMap(client.tail(wide, { timeout }), (entries) => select(entries, count))
    }
    const plain = fields.filter((field) => PERL_PATTERN.test(query[field]!))
    // Perl also crashes on what is a regular expression only in JavaScript, such as `[]`.
    return yield* Effect.catchIf(ask(plain), ({ _tag }) => _tag === "ServerError" && plain.length > 0, () => ask([]))
  })

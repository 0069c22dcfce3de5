/** The contract of `_bkpr.logtail`. */
import * as Schema from "effect/Schema"
import * as Method from "../../../Rpc/Method.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { addition, maybe, Numeric, Rate, Text } from "../internal/PerlSchemas.js"

const OrEmpty = Schema.optionalWith(Text, { nullable: true, default: () => "" })

export const LogEntry = Schema.Struct({
  level: Numeric.pipe(Schema.int(), Schema.between(1, 9)),
  service: OrEmpty,
  host: OrEmpty,
  pool: OrEmpty,
  pid: Rate,
  message: OrEmpty,
  /** Seconds since the epoch. */
  tstamp: Numeric.pipe(Schema.between(0, 1e11))
})
export type LogEntry = typeof LogEntry.Type

const LogSearch = Schema.Struct({
  count: maybe(Numeric.pipe(Schema.nonNegative())),
  host: maybe(Text),
  pool: maybe(Text),
  service: maybe(Text),
  message: maybe(Text)
})

const LogQuery = Schema.Struct({
  ...LogSearch.fields,
  level: maybe(Numeric),
  after: maybe(Numeric),
  /** Takes the place of the same fields above, for what Perl's log tail would refuse. */
  _bkpr: addition(LogSearch)
})
export type LogQuery = typeof LogQuery.Type

export const LogTail = BuiltInAuth.service("logtail", {
  tail: Method.call({ params: Schema.NullOr(LogQuery), result: Schema.Array(LogEntry), idempotent: true })
})

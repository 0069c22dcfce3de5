/** The log tail: the latest entries of every worker on the buses of the role. */
import * as Config from "effect/Config"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { currentConnection } from "../../../Bus/Driver.js"
import { textSize } from "../../../Bus/internal/Bytes.js"
import { Fifo } from "../../../Bus/internal/Fifo.js"
import * as Client from "../../../Rpc/Client.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import * as Worker from "../../../Worker/Worker.js"
import * as LogFilter from "./LogFilter.js"
import * as LogSubscription from "./LogSubscription.js"
import { type LogEntry, LogTail } from "./LogTailContract.js"

const MAX_CHARACTERS = 32 * 1024 * 1024

/** One answer has at most this much, which takes the pool's event loop some tens of milliseconds. */
const MAX_ANSWER_ENTRIES = 5_000
const MAX_ANSWER_BYTES = 2 * 1024 * 1024

const capacity = Config.integer("buffer_entries").pipe(
  Config.validate({ message: "expected 1 to 1000000", validation: (count) => count >= 1 && count <= 1_000_000 }),
  Config.withDefault(10_000)
)

const sizeOf = ({ host, message, pool, service }: LogEntry): number =>
  host.length + message.length + pool.length + service.length

/** The newest of the entries that fit in `bytes`. */
const fit = (entries: ReadonlyArray<LogEntry>, bytes: number): ReadonlyArray<LogEntry> =>
  entries.slice(entries.findLastIndex((entry) => (bytes -= textSize(JSON.stringify(entry)) + 1) < 0) + 1)

const handlers = Effect.gen(function* () {
  const limit = yield* capacity
  const buffer = new Fifo<LogEntry>()
  let characters = 0
  const keep = (entry: LogEntry | undefined): void => {
    if (entry === undefined) return
    buffer.push(entry)
    characters += sizeOf(entry)
    while (buffer.size > limit || characters > MAX_CHARACTERS) characters -= sizeOf(buffer.shift()!)
  }
  const own = yield* currentConnection
  yield* LogSubscription.listen(
    (payload) => keep(LogFilter.parse(payload)),
    ({ message }, bus) => Effect.logError(`The log tail cannot read the bus ${bus.id}. ${message}`)
  )

  // A call goes to any one log tail, so a new one copies the entries of another before it answers.
  const earlier = yield* Client.make(LogTail).pipe(
    Effect.flatMap(({ tail }) => tail({ count: limit }, { timeout: "1 second" })),
    BuiltInAuth.withToken("BKPR_ADMIN"),
    Effect.orElseSucceed(() => [])
  )
  const since = buffer.clear()
  const known = new Set(since.map(LogFilter.identify))
  characters = 0
  for (const entry of [...earlier.filter((entry) => !known.has(LogFilter.identify(entry))), ...since]) keep(entry)

  return {
    tail: (params) => {
      const query = { ...params, ...params?._bkpr }
      return LogFilter.compile(query).pipe(
        Effect.flatMap((select) => select(buffer.toArray(), Math.min(query.count || 10, MAX_ANSWER_ENTRIES))),
        Effect.map((entries) => fit(entries, Math.min(MAX_ANSWER_BYTES, (own.maxMessageSize ?? Infinity) - 1024)))
      )
    }
  } satisfies Worker.Handlers<typeof LogTail>
})

// One at a time, so that slow patterns cannot add up.
export default Worker.layer(LogTail, handlers, { concurrency: 1 }).pipe(
  Layer.provide(BuiltInAuth.authorization("BKPR_ADMIN"))
)

/** How `bkpr` talks to a running pool: one line with a command, answered by lines of JSON. */
import * as Schema from "effect/Schema"

const ReportedChild = Schema.Struct({
  worker: Schema.String,
  state: Schema.String,
  pid: Schema.optional(Schema.Number),
  /** Milliseconds since the epoch. */
  startedAt: Schema.optional(Schema.Number),
  /** Resident bytes, as of the last heartbeat. */
  memory: Schema.optional(Schema.Number),
  /** How often its slot was filled again without being asked: after a crash, a hang, a stop or `max_memory`. */
  restarts: Schema.Number,
  lastError: Schema.optional(Schema.String)
})

export type ReportedChild = typeof ReportedChild.Type

const PoolStatus = Schema.Struct({
  pool: Schema.String,
  pid: Schema.Number,
  state: Schema.Literal("starting", "running", "stopping"),
  startedAt: Schema.Number,
  configDir: Schema.String,
  logDir: Schema.optional(Schema.String),
  /** Only where its working folder follows a link: that path, and the config folder as it was given. */
  link: Schema.optional(Schema.Struct({ workDir: Schema.String, configDir: Schema.String })),
  /** What it cannot write right now. It serves all the same. */
  warnings: Schema.optional(Schema.Array(Schema.String)),
  /** The flags that it was started with. */
  flags: Schema.Struct({
    debug: Schema.Boolean,
    json: Schema.Boolean,
    user: Schema.optional(Schema.String),
    group: Schema.optional(Schema.String)
  }),
  children: Schema.Array(ReportedChild),
  /** Why it is not healthy. Only in the answer to `check`. */
  problems: Schema.optional(Schema.Array(Schema.String))
})

export type PoolStatus = typeof PoolStatus.Type

export const Reply = Schema.Struct({
  progress: Schema.optional(Schema.String),
  error: Schema.optional(Schema.String),
  status: Schema.optional(PoolStatus)
})

export type Command = "status" | "check" | "reload" | "stop"

/** Also what a pool of an earlier release answers to a newer command. */
export const UNKNOWN_COMMAND = "The pool does not know that command"

/** Either side closes the connection when the other has sent nothing for this long. */
export const IDLE_MILLIS = 30_000

/** How often a pool checks that its socket is still there. */
export const REPAIR_MILLIS = 500

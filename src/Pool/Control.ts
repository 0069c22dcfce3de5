/** How `bkpr` talks to a running pool: one line with a command, answered by lines of JSON. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import { createServer, type Socket } from "node:net"
import { createInterface } from "node:readline"
import { reason } from "../Bus/Config/ConfigFile.js"
import * as Folders from "./Folders.js"
import * as Lock from "./Lock.js"
import { PoolError } from "./PoolError.js"

const Status = Schema.Struct({
  pool: Schema.String,
  pid: Schema.Number,
  state: Schema.Literal("starting", "running", "stopping"),
  startedAt: Schema.Number,
  configDir: Schema.String,
  logDir: Schema.optional(Schema.String),
  /** The flags that it was started with. */
  flags: Schema.Struct({
    debug: Schema.Boolean,
    json: Schema.Boolean,
    user: Schema.optional(Schema.String),
    group: Schema.optional(Schema.String)
  }),
  children: Schema.Array(Schema.Struct({
    worker: Schema.String,
    state: Schema.String,
    pid: Schema.optional(Schema.Number),
    startedAt: Schema.optional(Schema.Number),
    memory: Schema.optional(Schema.Number),
    restarts: Schema.Number,
    lastError: Schema.optional(Schema.String)
  })),
  /** Why it is not healthy. Only in the answer to `check`. */
  problems: Schema.optional(Schema.Array(Schema.String))
})

export type Status = typeof Status.Type

const Reply = Schema.Struct({
  progress: Schema.optional(Schema.String),
  error: Schema.optional(Schema.String),
  status: Schema.optional(Status)
})

export type Command = "status" | "check" | "reload" | "stop"

/** Also what a pool of an earlier release answers to a newer command. */
const UNKNOWN_COMMAND = "The pool does not know that command"

export interface Handlers {
  readonly status: Effect.Effect<Status>
  /** Makes a round trip to each service. */
  readonly problems: Effect.Effect<ReadonlyArray<string>>
  readonly reload: (progress: (text: string) => void) => Effect.Effect<void, PoolError>
  /** Only asks for the stop. */
  readonly stop: Effect.Effect<void>
}

const MAX_CLIENTS = 64
/** Milliseconds between the empty lines that tell a slow answer from a frozen pool. */
const PULSE = 2000
const SILENCE = 30_000

const answer = (socket: Socket, command: string, handlers: Handlers): Effect.Effect<void> => {
  const send = (reply: typeof Reply.Type): void => void socket.write(`${JSON.stringify(reply)}\n`)
  const pulse = setInterval(() => socket.write("\n"), PULSE).unref()
  socket.once("close", () => clearInterval(pulse))
  return Effect.gen(function* () {
    if (command === "check") {
      const problems = yield* handlers.problems
      return send({ status: { ...yield* handlers.status, problems } })
    }
    if (command === "reload") yield* handlers.reload((progress) => send({ progress }))
    else if (command === "stop") yield* handlers.stop
    else if (command !== "status") return yield* new PoolError({ message: UNKNOWN_COMMAND })
    send({ status: yield* handlers.status })
  }).pipe(
    Effect.catchAll(({ message }) => Effect.sync(() => send({ error: message }))),
    // Whoever asked for the stop learns of its end when this process exits.
    Effect.ensuring(Effect.sync(() => command === "stop" ? socket.unref() : socket.end()))
  )
}

/** Becomes the pool of this name and answers commands. False if it runs already. */
export const serve = (poolId: string, handlers: Handlers): Effect.Effect<boolean, PoolError, Scope.Scope> =>
  Effect.gen(function* () {
    const fork = yield* FiberSet.makeRuntime()
    const server = createServer((socket) => {
      let heard = ""
      socket.on("error", () => {}).setTimeout(SILENCE, () => socket.destroy())
      socket.setEncoding("utf8").on("data", function onData(text: string) {
        heard += text
        if (!heard.includes("\n") && heard.length < 100) return
        socket.off("data", onData)
        fork(answer(socket, heard.trim(), handlers))
      })
    })
    server.maxConnections = MAX_CLIENTS
    return yield* Effect.mapError(Lock.claim(poolId, server), (error) =>
      new PoolError({
        message: `Cannot make a control socket in ${Folders.state()}: ${reason(error)}. ` +
          "BEEKEEPER_STATE_DIR names another folder."
      }))
  })

const converse = (socket: Socket, poolId: string, command: Command, onProgress: (text: string) => void): Effect.Effect<
  Status,
  PoolError
> =>
  Effect.async<Status, PoolError>((resume) => {
    const fail = (message: string): void => resume(Effect.fail(new PoolError({ message })))
    let status: Status | undefined
    createInterface({ input: socket }).on("error", () => {}).on("line", (line) => {
      const reply = Option.getOrUndefined(Schema.decodeUnknownOption(Schema.parseJson(Reply))(line))
      if (reply?.progress !== undefined) onProgress(reply.progress)
      if (reply?.error !== undefined) fail(reply.error)
      status ??= reply?.status
    })
    socket.setTimeout(SILENCE, () => fail(`The pool ${poolId} runs, but has not answered for ${SILENCE / 1000} s`))
    socket.on("close", () => status ? resume(Effect.succeed(status)) : fail(`The pool ${poolId} ended before it answered`))
    socket.write(`${command}\n`)
  })

/** The pool's status once it has carried out the command, or `undefined` if it does not run. */
export const request = (poolId: string, command: Command, onProgress: (text: string) => void = () => {}): Effect.Effect<
  Status | undefined,
  PoolError
> =>
  Lock.connect(poolId).pipe(
    Effect.mapError((error) =>
      new PoolError({ message: `Cannot reach the pool ${poolId} through ${Folders.state()}: ${reason(error)}` })),
    Effect.flatMap((socket) =>
      socket === undefined
        ? Effect.succeed(undefined)
        : Effect.ensuring(converse(socket, poolId, command, onProgress), Effect.sync(() => socket.destroy())))
  )

/** The status with its `problems`, where the pool can tell them. */
export const check = (poolId: string): Effect.Effect<Status | undefined, PoolError> =>
  Effect.catchIf(request(poolId, "check"), ({ message }) => message === UNKNOWN_COMMAND, () => request(poolId, "status"))

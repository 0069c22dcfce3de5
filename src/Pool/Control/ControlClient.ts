/** The commands' side of a pool's control socket. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Socket } from "node:net"
import { createInterface } from "node:readline"
import { reason } from "../../Bus/Config/ConfigFile.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import { PoolError } from "../PoolError.js"
import { type Command, REPAIR_MILLIS, Reply, IDLE_MILLIS, type PoolStatus, UNKNOWN_COMMAND } from "./ControlProtocol.js"
import * as PoolLock from "./PoolLock.js"
import * as PoolProcessLookup from "./PoolProcessLookup.js"

const exchange = (socket: Socket, poolId: string, command: Command, onProgress: (text: string) => void): Effect.Effect<
  PoolStatus,
  PoolError
> =>
  Effect.async<PoolStatus, PoolError>((resume) => {
    const fail = (message: string): void => resume(Effect.fail(new PoolError({ message })))
    let status: PoolStatus | undefined
    createInterface({ input: socket }).on("error", () => {}).on("line", (line) => {
      const reply = Option.getOrUndefined(Schema.decodeUnknownOption(Schema.parseJson(Reply))(line))
      if (reply?.progress !== undefined) onProgress(reply.progress)
      if (reply?.error !== undefined) fail(reply.error)
      status ??= reply?.status
    })
    socket.setTimeout(IDLE_MILLIS, () => fail(`The pool ${poolId} runs, but has not answered for ${IDLE_MILLIS / 1000} s`))
    socket.on("close", () => status ? resume(Effect.succeed(status)) : fail(`The pool ${poolId} ended before it answered`))
    socket.write(`${command}\n`)
  })

const POLL_MILLIS = 50

/** How long a pool gets to make its socket again. Where its process cannot be found, every command waits that long. */
const REPAIR_WAIT_MILLIS = REPAIR_MILLIS * (PoolProcessLookup.isSupported ? 6 : 2)

/** A connection; the pid of a pool that has no socket; or `undefined` if it does not run. */
const locate = (poolId: string): Effect.Effect<Socket | number | undefined, PoolError> =>
  Effect.gen(function* () {
    for (let waited = 0; ; waited += POLL_MILLIS) {
      const socket = yield* Effect.mapError(PoolLock.connect(poolId), (error) =>
        new PoolError({ message: `Cannot reach the pool ${poolId} through ${PoolFolders.state()}: ${reason(error)}` }))
      if (socket !== undefined) return socket
      const pid = PoolProcessLookup.find(poolId)
      if (waited >= REPAIR_WAIT_MILLIS || (pid === undefined && PoolProcessLookup.isSupported)) return pid
      yield* Effect.sleep(POLL_MILLIS)
    }
  })

const withoutSocket = (poolId: string, pid: number): string =>
  `The pool ${poolId} runs (pid ${pid}), but has no control socket in ${PoolFolders.state()}`

type OnProgress = (text: string) => void

const send = (
  poolId: string,
  command: Command,
  onProgress: OnProgress,
  found: Socket | number | undefined
): Effect.Effect<PoolStatus | undefined, PoolError> =>
  found === undefined
    ? Effect.succeed(undefined)
    : typeof found === "number"
    ? new PoolError({ message: `${withoutSocket(poolId, found)}. bkpr stop still stops it, and HUP reloads it.` })
    : Effect.ensuring(exchange(found, poolId, command, onProgress), Effect.sync(() => found.destroy()))

/** The pool's status once it has carried out the command, or `undefined` if it does not run. */
export const request = (poolId: string, command: Command, onProgress: OnProgress = () => {}): Effect.Effect<
  PoolStatus | undefined,
  PoolError
> => Effect.flatMap(locate(poolId), (found) => send(poolId, command, onProgress, found))

/** The status with its `problems`, where the pool can tell them. */
export const check = (poolId: string): Effect.Effect<PoolStatus | undefined, PoolError> =>
  Effect.catchIf(request(poolId, "check"), ({ message }) => message === UNKNOWN_COMMAND, () => request(poolId, "status"))

/** Returns once the pool has gone, with whether it was running. */
export const stop = (poolId: string, onProgress: OnProgress): Effect.Effect<boolean, PoolError> =>
  Effect.gen(function* () {
    const found = yield* locate(poolId)
    if (typeof found !== "number") return (yield* send(poolId, "stop", onProgress, found)) !== undefined
    onProgress(`${withoutSocket(poolId, found)}. Sending it TERM; only its log will tell of requests given up`)
    yield* Effect.try({
      try: () => process.kill(found, "SIGTERM"),
      catch: (error) => new PoolError({ message: `Cannot stop the pool ${poolId} (pid ${found}): ${reason(error)}` })
    })
    // The pool bounds its own stop, and Ctrl-C ends this wait.
    while (PoolProcessLookup.isRunning(found)) yield* Effect.sleep(POLL_MILLIS)
    return true
  })

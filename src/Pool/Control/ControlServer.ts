/** A pool's side of its control socket. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { createServer, type Server, type Socket } from "node:net"
import { reason } from "../../Bus/Config/ConfigFile.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import { PoolError } from "../PoolError.js"
import { REPAIR_MILLIS, type Reply, IDLE_MILLIS, type PoolStatus, UNKNOWN_COMMAND } from "./ControlProtocol.js"
import * as PoolLock from "./PoolLock.js"
import * as PoolProcessLookup from "./PoolProcessLookup.js"

export interface Handlers {
  readonly status: Effect.Effect<PoolStatus>
  /** Makes a round trip to each service. */
  readonly problems: Effect.Effect<ReadonlyArray<string>>
  readonly reload: (onProgress: (text: string) => Effect.Effect<void>) => Effect.Effect<void, PoolError>
  /** Only asks for the stop. */
  readonly stop: Effect.Effect<void>
}

const MAX_CLIENTS = 64
/** While an answer takes long, an empty line at this interval shows the client that the pool is not frozen. */
const KEEP_ALIVE_MILLIS = 2000

const send = (socket: Socket, reply: typeof Reply.Type): void => void socket.write(`${JSON.stringify(reply)}\n`)

const answer = (socket: Socket, command: string, handlers: Handlers): Effect.Effect<void> => {
  const keepAlive = setInterval(() => socket.write("\n"), KEEP_ALIVE_MILLIS).unref()
  socket.once("close", () => clearInterval(keepAlive))
  return Effect.gen(function* () {
    if (command === "check") {
      const problems = yield* handlers.problems
      return send(socket, { status: { ...yield* handlers.status, problems } })
    }
    if (command === "reload") yield* handlers.reload((progress) => Effect.sync(() => send(socket, { progress })))
    else if (command === "stop") yield* handlers.stop
    else if (command !== "status") return yield* new PoolError({ message: UNKNOWN_COMMAND })
    send(socket, { status: yield* handlers.status })
  }).pipe(
    Effect.catchAll(({ message }) => Effect.sync(() => send(socket, { error: message }))),
    // Whoever asked for the stop learns of its end when this process exits.
    Effect.ensuring(Effect.sync(() => command === "stop" ? socket.unref() : socket.end()))
  )
}

/** Why a pool has no control socket. */
export interface SocketProblem {
  readonly message: string
  readonly isDiskFull: boolean
}

export interface ControlServer {
  readonly problem: () => SocketProblem | undefined
  /** Makes the socket again whenever it is missing, and logs how that goes. */
  readonly maintain: Effect.Effect<never>
  /** Sends a line to the clients that wait for the stop. */
  readonly announce: (text: string) => void
}

const problemIn = (state: string) => (error: NodeJS.ErrnoException): SocketProblem => ({
  message: `Cannot make a control socket in ${state}: ${reason(error)}. BEEKEEPER_STATE_DIR names another folder.`,
  isDiskFull: PoolFolders.isFull(error)
})

const TAKEN: SocketProblem = { message: "Another pool of this name has taken over the control socket.", isDiskFull: false }

/** Becomes the pool of this name and answers commands. Undefined if it runs already. */
export const start = (poolId: string, handlers: Handlers): Effect.Effect<
  ControlServer | undefined,
  never,
  Scope.Scope
> =>
  Effect.gen(function* () {
    const fork = yield* FiberSet.makeRuntime()
    const stoppers = new Set<Socket>()
    const onSocket = (socket: Socket): void => {
      let received = ""
      socket.on("error", () => {}).on("close", () => stoppers.delete(socket)).setTimeout(IDLE_MILLIS, () => socket.destroy())
      socket.setEncoding("utf8").on("data", function onData(text: string) {
        received += text
        if (!received.includes("\n") && received.length < 100) return
        socket.off("data", onData)
        if (received.trim() === "stop") stoppers.add(socket)
        fork(answer(socket, received.trim(), handlers))
      })
    }
    const lock = yield* PoolLock.make(poolId, (): Server =>
      Object.assign(createServer(onSocket), { maxConnections: MAX_CLIENTS }))
    const onFailure = problemIn(PoolFolders.state())
    const claim = Effect.match(lock.claim, { onSuccess: (isOurs) => isOurs ? undefined : TAKEN, onFailure })

    let problem = yield* claim
    if (problem === TAKEN) return undefined
    yield* PoolProcessLookup.hold(poolId)

    const warn = Effect.suspend(() =>
      problem ? Effect.logWarning(`Only signals will reach the pool. ${problem.message}`) : Effect.void)
    const repair = Effect.gen(function* () {
      const before = problem
      problem = yield* claim
      if (problem === undefined) yield* Effect.logWarning("The control socket was missing, and has been made")
      else if (problem.message !== before?.message) yield* warn
    })
    return {
      problem: () => problem,
      maintain: Effect.zipRight(
        warn,
        Effect.forever(Effect.delay(Effect.whenEffect(repair, lock.isMissing), REPAIR_MILLIS))
      ),
      announce: (progress) => stoppers.forEach((socket) => send(socket, { progress }))
    }
  })

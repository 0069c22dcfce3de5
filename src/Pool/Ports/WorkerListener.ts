/** How a worker listens: on a port that its pool shares, or else on one of its own. */
import * as Effect from "effect/Effect"
import type { Socket } from "node:net"
import { ListenError } from "../../Bus/ListenError.js"
import type { Address } from "./ListeningPort.js"
import { type PortRequest, isPortReply, type PortReply } from "./PortIpc.js"

export interface Listener {
  /** `HOST:PORT` as bound, or the path. */
  readonly at: string
  /** No connection comes after it. It succeeds with whether another process may go on with the port. */
  readonly release: Effect.Effect<boolean>
}

/** `name` tells a worker's listeners apart. `onSocket` may get a socket that is paused. */
export type Listen = (
  name: string,
  address: Address,
  onSocket: (socket: Socket) => void
) => Effect.Effect<Listener, ListenError>

export const onOwnPort: Listen = (_, address, onSocket) =>
  // Loaded on use, since every worker process loads this file.
  Effect.promise(() => import("./ListeningPort.js")).pipe(
    Effect.flatMap(({ open }) => open(address, onSocket)),
    Effect.map(({ at, close }) => ({ at, release: Effect.as(Effect.sync(close), false) }))
  )

let lastId = 0

/** For a pool's child process. One whose pool has died opens the port itself. */
export const throughPool: Listen = (name, address, onSocket) =>
  Effect.gen(function* () {
    if (!process.connected) return yield* onOwnPort(name, address, onSocket)
    const id = ++lastId
    let onAnswer: (answer?: PortReply) => void = () => {}
    const onMessage = (message: unknown, socket: unknown): void => {
      if (!isPortReply(message) || message.id !== id) return
      if (message.bkpr !== "connection") onAnswer(message)
      else if (socket) onSocket(socket as Socket)
    }
    const onDisconnect = (): void => onAnswer()
    process.on("message", onMessage).on("disconnect", onDisconnect)
    const detach = Effect.sync(() => process.off("message", onMessage).off("disconnect", onDisconnect))
    /** No answer means that the pool has died. */
    const ask = (message: PortRequest): Effect.Effect<PortReply | undefined> =>
      Effect.async((resume) => {
        onAnswer = (answer) => resume(Effect.succeed(answer))
        process.send!(message, (error: Error | null) => error && onAnswer())
      })

    const answer = yield* ask({ bkpr: "listen", id, name, address })
    if (answer?.bkpr !== "listening") {
      const { code, message } = answer?.bkpr === "unable" ? answer : { code: "EPIPE", message: "The pool has gone" }
      return yield* Effect.zipRight(detach, new ListenError({ message, code, cause: undefined }))
    }
    const left = Effect.zipLeft(ask({ bkpr: "unlisten", id }), detach)
    return { at: answer.at, release: Effect.map(left, (last) => last?.bkpr === "unlistened" && last.hasSuccessor) }
  })

/** What a gateway's server needs from a connection, of either kind. */
import type * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type { Socket } from "node:net"

export type Fork = (effect: Effect.Effect<void>) => Fiber.RuntimeFiber<void>

export interface Connection {
  /**
   * Answers what has come, and then closes. Where another process goes on with the port, it first gives the client time
   * to move there, since a request that crosses the closing would be lost.
   */
  drain(hasSuccessor: boolean): void
  /** How many messages it has read, and not started. */
  readonly backlog: number
}

export type Serve = (socket: Socket) => Connection

/** One restartable timeout, which ends with its socket. */
export class SocketTimer {
  private timer: NodeJS.Timeout | undefined

  constructor(private readonly socket: Socket) {
    socket.once("close", () => this.clear())
  }

  get isSet(): boolean {
    return this.timer !== undefined
  }

  set(millis: number, task: () => void): void {
    this.clear()
    if (!this.socket.destroyed) this.timer = setTimeout(() => (this.clear(), task()), millis)
  }

  clear(): void {
    clearTimeout(this.timer)
    this.timer = undefined
  }
}

/** One restartable timeout, which is cleared when its socket closes. */
import type { Socket } from "node:net"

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

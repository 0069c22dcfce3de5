/** Sockets with no network under them, for the in-memory bus. */
import { every, type Socket, type SocketEvents } from "./Socket.js"

/** Hops in a row before timers and I/O get a turn. */
const BURST = 4096

let hops = 0

/**
 * Microtasks bring a message to its handler before `TestClock.adjust` moves the time, however slow the machine.
 * The occasional macrotask keeps an endless exchange from starving the event loop.
 */
const defer = (task: () => void): void => {
  if (hops++ === 0) setImmediate(() => hops = 0)
  if (hops < BURST) queueMicrotask(task)
  else setImmediate(task)
}

class End implements Socket {
  peer: End = this
  readonly every: Socket["every"] = every
  private events: SocketEvents | undefined
  private inbox: Array<Uint8Array> = []
  private isOpen: boolean = true

  attach(events: SocketEvents): void {
    this.events = events
    defer(this.deliver)
  }

  write(bytes: Uint8Array): void {
    if (this.isOpen && this.peer.inbox.push(bytes) === 1) defer(this.peer.deliver)
  }

  buffered(): number {
    return 0
  }

  defer(task: () => void): void {
    defer(task)
  }

  end(): void {
    this.isOpen = this.peer.isOpen = false
    defer(this.deliver)
    defer(this.peer.deliver)
  }

  destroy(): void {
    this.inbox = []
    this.end()
  }

  private readonly deliver = (): void => {
    const events = this.events
    if (events === undefined) return
    for (const chunk of this.inbox.splice(0)) events.onData(chunk)
    if (this.isOpen || this.inbox.length > 0) return
    this.events = undefined
    events.onClose()
  }
}

/** Two sockets joined to each other, with no I/O. */
export const pair = (): readonly [Socket, Socket] => {
  const left = new End()
  const right = new End()
  left.peer = right
  right.peer = left
  return [left, right]
}

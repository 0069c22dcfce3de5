import * as Bytes from "../Wire/Bytes.js"

/** A byte stream over TCP, TLS, a WebSocket or memory. The client and the broker both sit on this. */
export interface Socket {
  /** Starts reading. Called once, in the turn in which the socket is handed over. */
  attach(events: SocketEvents): void
  write(bytes: Uint8Array): void
  /** Bytes written that have not left the process. */
  buffered(): number
  /** Runs `task` once the work of this turn is done. */
  defer(task: () => void): void
  /** Sends what is buffered, then closes. The peer can delay this for ever, so callers bound it with `destroy`. */
  end(): void
  destroy(): void
}

export interface SocketEvents {
  onData(chunk: Uint8Array): void
  /** Called when `buffered()` has fallen to zero after reaching `HIGH_WATER`, and possibly at other times. */
  onDrain(): void
  /** Called once, and never from inside a method of the socket. */
  onClose(cause?: Error): void
}

/** With this many bytes unsent, a sender keeps further messages in its own queue. */
export const HIGH_WATER = 1024 * 1024

/**
 * A batch this large goes out before its turn ends. Otherwise all calls in flight travel as one bunch, and caller,
 * broker and worker take turns where they could work at the same time.
 */
const BATCH_BYTES = 8192

const settled = Promise.resolve()

/** Joins the packets of one turn into one write: a system call costs more than all else that a message needs. */
export class Batch {
  private packets: Array<Uint8Array> = []
  private size: number = 0
  private isEndComing: boolean = false

  /** `onFlushed` runs after each deferred write, when a congested sender may have room again. */
  constructor(private readonly socket: Socket, private readonly onFlushed: () => void) {}

  get isEmpty(): boolean {
    return this.size === 0
  }

  get unsent(): number {
    return this.size + this.socket.buffered()
  }

  get isCongested(): boolean {
    return this.unsent >= HIGH_WATER
  }

  push(packet: Uint8Array): void {
    if (!this.isEndComing) this.socket.defer(this.endOfTurn)
    this.isEndComing = true
    this.packets.push(packet)
    this.size += packet.length
    if (this.size >= BATCH_BYTES) this.flush()
  }

  /** Runs `read`, and writes what it and the fibers that it wakes have pushed, without waiting for the event loop. */
  during(read: () => void): void {
    const wasComing = this.isEndComing
    this.isEndComing = true
    try {
      read()
    } finally {
      if (!wasComing) void settled.then(this.endOfTurn)
    }
  }

  flush(): void {
    if (this.size === 0) return
    const bytes = Bytes.concat(this.packets, this.size)
    this.packets = []
    this.size = 0
    this.socket.write(bytes)
  }

  private readonly endOfTurn = (): void => {
    this.isEndComing = false
    this.flush()
    this.onFlushed()
  }
}

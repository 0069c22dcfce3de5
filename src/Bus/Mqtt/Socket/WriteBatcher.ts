/** Joins the packets of one turn into one write, since a system call costs more than the rest of a message. */
import { IS_NODE } from "../../internal/Platform.js"
import { Writer } from "../Packet/DataTypes.js"
import { HIGH_WATER, type Socket } from "./Socket.js"

/**
 * A batch with this many messages goes out before its turn ends. Otherwise all calls in flight travel as one bunch, and
 * caller, broker and worker take turns where they could work at once. It is half of what a worker takes by default.
 */
const BATCH_MESSAGES = 32
/** What Node reads at once. */
const BATCH_BYTES = 64 * 1024

const settled = Promise.resolve()

export class WriteBatcher {
  /** Held only until the write, so that an idle connection holds no buffer. */
  private writer: Writer | undefined
  /** The messages in it, as counted by `count`. */
  private messages: number = 0
  private isFlushScheduled: boolean = false

  /** `onFlushed` runs after each deferred write, when a congested sender may have room again. */
  constructor(private readonly socket: Socket, private readonly onFlushed: () => void) {}

  get isEmpty(): boolean {
    return this.writer === undefined
  }

  get unsent(): number {
    return (this.writer?.offset ?? 0) + this.socket.buffered()
  }

  get isCongested(): boolean {
    return this.unsent >= HIGH_WATER
  }

  /** The caller writes one packet of `size` bytes, at once. */
  reserve(size: number): Writer {
    this.scheduleFlush()
    if (this.writer !== undefined && this.writer.offset + size > BATCH_BYTES) this.flush()
    const writer = this.writer ??= new Writer(size)
    if (writer.offset + size <= writer.target.length) return writer
    const grown = new Writer(Math.min((writer.offset + size) * 4, BATCH_BYTES))
    return this.writer = grown.raw(writer.written, writer.offset)
  }

  /** Called after each message that took work to make. */
  count(): void {
    if (++this.messages >= BATCH_MESSAGES) this.flush()
  }

  push(packet: Uint8Array): void {
    if (packet.length < BATCH_BYTES) return void this.reserve(packet.length).raw(packet, packet.length)
    this.scheduleFlush()
    this.flush()
    this.socket.write(packet)
  }

  /** Runs `read`, and writes what it and the fibers that it wakes have pushed, without waiting for the event loop. */
  during(read: () => void): void {
    const wasScheduled = this.isFlushScheduled
    this.isFlushScheduled = true
    try {
      read()
    } finally {
      if (!wasScheduled) void settled.then(this.afterMicrotasks)
    }
  }

  flush(): void {
    const { writer } = this
    this.writer = undefined
    this.messages = 0
    if (writer === undefined) return
    // What has to wait gets memory of its own, or a few bytes would hold a whole slab of Node's pool.
    this.socket.write(this.socket.buffered() > 0 ? new Uint8Array(writer.written) : writer.written)
  }

  private scheduleFlush(): void {
    if (!this.isFlushScheduled) this.socket.defer(this.endOfTurn)
    this.isFlushScheduled = true
  }

  /** Called from a microtask, Node's `nextTick` waits for all others, such as those of a handler that awaits. */
  private readonly afterMicrotasks = (): void => IS_NODE ? process.nextTick(this.endOfTurn) : this.endOfTurn()

  private readonly endOfTurn = (): void => {
    this.isFlushScheduled = false
    this.flush()
    this.onFlushed()
  }
}

/** Tracks whether a client may have died without its socket having closed yet. */
import type { Timer, Timers } from "../internal/Timers.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"

/** Processes that are killed together close their sockets within this many milliseconds of each other. */
const SUSPICION_MILLIS = 500

/**
 * A suspected client gets no redeliveries. Otherwise a message that is requeued when one member dies could use up
 * another of its deliveries on a second member that died at the same time.
 */
export class ClientLiveness {
  /** When its last bytes were received. */
  receivedAt: number | undefined
  /** The longest silence that its CONNECT has promised. */
  keepAliveMillis: number = Infinity
  private suspicionTimer: Timer | undefined

  constructor(
    private readonly timers: Timers,
    private readonly socket: Socket,
    private readonly onAlive: () => void
  ) {}

  get silentMillis(): number {
    return this.timers.now() - (this.receivedAt ?? 0)
  }

  get isSuspected(): boolean {
    return this.suspicionTimer !== undefined || this.silentMillis > this.keepAliveMillis
  }

  /** Called when another member of its group has just died. */
  suspect(): void {
    this.suspicionTimer?.cancel()
    // Deferred, so that after a stall of this process the sockets are read first.
    const timer: Timer = this.suspicionTimer = this.timers.after(SUSPICION_MILLIS, () =>
      this.socket.defer(() => this.suspicionTimer === timer && this.markAlive()))
  }

  /** Also called for a ping. Other packets prove nothing: a busy worker's last ones are read after its death. */
  markAlive(): void {
    this.suspicionTimer?.cancel()
    this.suspicionTimer = undefined
    this.onAlive()
  }
}

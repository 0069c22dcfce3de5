import type { Timer, Timers } from "../internal/Timers.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"

/** Processes that are killed together close their sockets within this many milliseconds of each other. */
const SUSPICION_MILLIS = 500

/**
 * Whether a client may be dead without our knowing. A message that one member has returned must not lose another of its
 * deliveries to a second member that died with the first.
 */
export class ClientLiveness {
  /** When its last bytes came. */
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

  /** Another member of its group has just died. */
  suspect(): void {
    this.suspicionTimer?.cancel()
    // Deferred, so that after a stall of this process the sockets are read first.
    const timer: Timer = this.suspicionTimer = this.timers.after(SUSPICION_MILLIS, () =>
      this.socket.defer(() => this.suspicionTimer === timer && this.markAlive()))
  }

  /** Also on a ping. Other packets prove nothing: a busy worker's last ones are read after its death. */
  markAlive(): void {
    this.suspicionTimer?.cancel()
    this.suspicionTimer = undefined
    this.onAlive()
  }
}

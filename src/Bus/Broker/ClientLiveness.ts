import type { Timer, Timers } from "../internal/Timers.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"

/** Processes that are killed together close their sockets within this many milliseconds of each other. */
const DOUBT_MILLIS = 500

/**
 * Whether a client may be dead without our knowing. A message that one member has returned must not lose another of its
 * deliveries to a second member that died with the first.
 */
export class Liveness {
  /** When its last bytes came. */
  heardAt: number | undefined
  /** The longest silence that its CONNECT has promised. */
  keepAliveMillis: number = Infinity
  private doubtTimer: Timer | undefined

  constructor(
    private readonly timers: Timers,
    private readonly socket: Socket,
    private readonly onTrusted: () => void
  ) {}

  get silentMillis(): number {
    return this.timers.now() - (this.heardAt ?? 0)
  }

  get isInDoubt(): boolean {
    return this.doubtTimer !== undefined || this.silentMillis > this.keepAliveMillis
  }

  /** Another member of its group has just died. */
  doubt(): void {
    this.doubtTimer?.cancel()
    // Deferred, so that after a stall of this process the sockets are read first.
    const timer: Timer = this.doubtTimer = this.timers.after(DOUBT_MILLIS, () =>
      this.socket.defer(() => this.doubtTimer === timer && this.trust()))
  }

  /** Also on a ping. Other packets prove nothing: a busy worker's last ones are read after its death. */
  trust(): void {
    this.doubtTimer?.cancel()
    this.doubtTimer = undefined
    this.onTrusted()
  }
}

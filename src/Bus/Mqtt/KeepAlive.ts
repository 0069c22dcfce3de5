/**
 * Pings the broker, and takes any byte from it as a sign of life. MQTT.js would count only the packets that it sees,
 * and would give up on a busy process before its socket is read.
 */
import type { Socket } from "./Socket/Socket.js"

const TICKS_PER_PERIOD = 4

/** Counted in ticks and not in time, so that a stall of our own is not taken for the broker's silence. */
const MAX_SILENT_TICKS = TICKS_PER_PERIOD * 1.5

interface Events {
  onPingDue(): void
  onSilence(): void
  /** A tick came a whole period late, or more. */
  onBlocked(millis: number): void
}

export class KeepAlive {
  readonly stop: () => void
  private readonly tickMillis: number
  private silentTicks: number = 0
  private pingedAt: number = performance.now()
  private tickedAt: number = this.pingedAt
  /** By how much the latest tick was late. */
  private lateness: number = 0

  constructor(socket: Socket, private readonly periodMillis: number, events: Events) {
    const tickMillis = this.tickMillis = periodMillis / TICKS_PER_PERIOD
    this.stop = socket.every(tickMillis, () => {
      const now = performance.now()
      this.lateness = now - this.tickedAt - tickMillis
      this.tickedAt = now
      if (this.lateness >= periodMillis) events.onBlocked(this.lateness)
      if (++this.silentTicks > MAX_SILENT_TICKS) return events.onSilence()
      // Every second tick, or each one where they come late.
      if (now - this.pingedAt < tickMillis * 1.5) return
      this.pingedAt = now
      events.onPingDue()
    })
  }

  /** For how long at least the event loop has just stood still, where that was enough to miss a ping. */
  get blockedMillis(): number | undefined {
    // After a block, the socket may be read before the next tick or after it.
    const millis = Math.max(this.lateness, performance.now() - this.tickedAt - this.tickMillis)
    return millis >= this.periodMillis / 2 ? millis : undefined
  }

  onData(): void {
    this.silentTicks = 0
  }
}

export const describeBlock = (millis: number): string =>
  `The event loop of this process was blocked for at least ${Math.floor(millis / 100) / 10} s`

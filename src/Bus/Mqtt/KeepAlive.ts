/**
 * Pings the broker, and takes any byte from it as a sign of life. MQTT.js would count only the packets that it sees,
 * and would give up on a busy process before its socket is read.
 */
import type { Socket } from "../Transport/Socket.js"

const TICKS_A_PERIOD = 4

/** Counted in ticks and not in time, so that a stall of our own is not held against the broker. */
const PATIENCE = TICKS_A_PERIOD * 1.5

interface Events {
  onPingDue(): void
  onSilence(): void
}

export class KeepAlive {
  readonly stop: () => void
  private silentTicks: number = 0
  private pingedAt: number = performance.now()

  constructor(socket: Socket, periodMillis: number, events: Events) {
    const tickMillis = periodMillis / TICKS_A_PERIOD
    this.stop = socket.every(tickMillis, () => {
      if (++this.silentTicks > PATIENCE) return events.onSilence()
      // Every second tick, or each one where they come late.
      if (performance.now() - this.pingedAt < tickMillis * 1.5) return
      this.pingedAt = performance.now()
      events.onPingDue()
    })
  }

  onData(): void {
    this.silentTicks = 0
  }
}

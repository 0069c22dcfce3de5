/** Limits how often something is logged, so that a repeated fault or a client cannot fill the log. */
import type { Timer, Timers } from "./Timers.js"

/** Reports, at the end of a period, how many lines of each kind were left out. */
export interface Summary {
  readonly timers: Timers
  /** How many lines of each kind a period allows. Without a summary it is one. */
  readonly lines: number
  readonly report: (leftOut: ReadonlyArray<readonly [kind: string, count: number]>) => void
}

export class LogThrottle {
  private readonly counts: Map<string, number> = new Map()
  private endsAt: number = -Infinity
  private timer: Timer | undefined

  /** A period starts with its first event, and is measured in the unit of `clock`. */
  constructor(
    private readonly period: number,
    private readonly clock: { now(): number } = performance,
    private readonly summary?: Summary
  ) {}

  /** Counts an event, and says whether to log it. Kinds are counted apart, and must come from a fixed set. */
  allows(kind: string = ""): boolean {
    const now = this.clock.now()
    if (now >= this.endsAt) {
      this.endPeriod()
      this.endsAt = now + this.period
      this.timer = this.summary?.timers.after(this.period, () => this.endPeriod())
    }
    const count = (this.counts.get(kind) ?? 0) + 1
    this.counts.set(kind, count)
    return count <= (this.summary?.lines ?? 1)
  }

  /** Reports the summary now, and lets the next event start a new period. */
  endPeriod(): void {
    const lines = this.summary?.lines ?? 1
    const leftOut = [...this.counts].flatMap(([kind, count]) => count > lines ? [[kind, count - lines] as const] : [])
    this.counts.clear()
    this.endsAt = -Infinity
    this.timer?.cancel()
    if (leftOut.length > 0) this.summary?.report(leftOut)
  }
}

/**
 * A broker that leaves Nagle's algorithm on (Mosquitto does, by default) holds a response back until we acknowledge
 * the TCP segment of the PUBACK before it, and our system delays that by 40 ms. Any write carries the acknowledgement
 * at once, so on such a connection a PUBACK is answered with an empty message: a nudge.
 */

/** A silence this long after a PUBACK is either the stall or a slow handler. */
const LONG_MILLIS = 30
/** Long silences in a row that start the nudges. */
const START_THRESHOLD = 3
const MAX_THRESHOLD = 1024
/** Long silences in a row, in spite of nudges, that stop the nudges. */
const STOP_THRESHOLD = 4
/** How often one nudge is left out, to see whether they are still needed. */
const RECHECK_MILLIS = 30_000

export class NagleWorkaround {
  private isNudging: boolean = false
  private longSilences: number = 0
  private threshold: number = START_THRESHOLD
  private recheckAt: number = 0
  private silentSince: number | undefined

  constructor(private readonly now: () => number) {}

  /** A read ended with a request's PUBACK, and there is nothing to write. Returns whether to nudge. */
  onSilence(): boolean {
    this.silentSince = this.now()
    if (this.isNudging && this.silentSince >= this.recheckAt) {
      this.isNudging = false
      this.longSilences = this.threshold - 1
    }
    return this.isNudging
  }

  onMessage(): void {
    if (this.silentSince === undefined) return
    const now = this.now()
    this.longSilences = now - this.silentSince >= LONG_MILLIS ? this.longSilences + 1 : 0
    this.silentSince = undefined
    if (this.longSilences < (this.isNudging ? STOP_THRESHOLD : this.threshold)) return
    if (this.isNudging) this.threshold = Math.min(this.threshold * 2, MAX_THRESHOLD)
    this.isNudging = !this.isNudging
    this.longSilences = 0
    this.recheckAt = now + RECHECK_MILLIS
  }
}

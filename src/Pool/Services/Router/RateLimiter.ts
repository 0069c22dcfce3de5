/** A client that has been quiet may send this many seconds' worth at once. */
const BURST_SECONDS = 5

/** Clients in one generation. Past it the older generation is forgotten early, which only errs on the lenient side. */
const MAX_CLIENTS = 50_000

/** A rate limit for each key. It keeps one number for each: the time at which its allowance is whole again. */
export class RateLimiter {
  private recent: Map<string, number> = new Map()
  private older: Map<string, number> = new Map()
  private turnedAt: number = 0
  private readonly cost: number
  private readonly burst: number

  /** A rate of 0 admits everything. */
  constructor(perSecond: number) {
    this.cost = perSecond === 0 ? 0 : 1000 / perSecond
    this.burst = Math.max(BURST_SECONDS * 1000, this.cost)
  }

  admits(key: string, now: number, count: number = 1): boolean {
    if (this.cost === 0) return true
    if (now - this.turnedAt >= this.burst || this.recent.size >= MAX_CLIENTS) {
      this.older = this.recent
      this.recent = new Map()
      this.turnedAt = now
    }
    const owed = Math.max((this.recent.get(key) ?? this.older.get(key) ?? 0) - now, 0) + this.cost * count
    // The margin is for rounding, which would refuse a batch of exactly the allowance.
    if (owed > this.burst + 1e-3) return false
    this.recent.set(key, now + owed)
    return true
  }
}

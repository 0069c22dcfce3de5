/** Limits how many requests a second each client may send. */
import { BoundedMap } from "../../../Bus/internal/BoundedMap.js"

/** A client that has been quiet may send this many seconds' worth at once. */
const BURST_SECONDS = 5

/** Past half of this, clients may be forgotten early, which only errs on the lenient side. */
const MAX_CLIENTS = 100_000

/** A token bucket for each key, kept as one number: the time at which the bucket is full again. */
export class RateLimiter {
  private readonly refilledAt: BoundedMap<string, number>
  private readonly cost: number
  private readonly burst: number

  /** A rate of 0 admits everything. */
  constructor(perSecond: number) {
    this.cost = perSecond === 0 ? 0 : 1000 / perSecond
    this.burst = Math.max(BURST_SECONDS * 1000, this.cost)
    this.refilledAt = new BoundedMap(MAX_CLIENTS, this.burst)
  }

  admits(key: string, now: number, count: number = 1): boolean {
    if (this.cost === 0) return true
    const owed = Math.max((this.refilledAt.get(key) ?? 0) - now, 0) + this.cost * count
    // The margin is for rounding, which would refuse a batch of exactly the allowance.
    if (owed > this.burst + 1e-3) return false
    this.refilledAt.set(key, now + owed, now)
    return true
  }
}

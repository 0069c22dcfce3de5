/** Decides which waiting request starts next. A broker's Receive Maximum is not enough: Mosquitto overruns it. */
import { LinkedQueue } from "../../Bus/internal/LinkedQueue.js"

export const DEFAULT_CONCURRENCY = 64

export interface Task {
  /** Its slot is held until `Lane.release`. */
  start(): void
}

/** One service's share of a gate. */
export class ServiceQueue {
  running: number = 0
  readonly calls: LinkedQueue<Task> = new LinkedQueue()
  readonly notifications: LinkedQueue<Task> = new LinkedQueue()

  constructor(readonly gate: ConcurrencyLimiter, readonly limit: number, readonly takesCalls: boolean) {}

  release(): void {
    this.running--
    this.gate.running--
    this.gate.pump()
  }
}

/** The limit on the handlers that run at once in one worker. */
export class ConcurrencyLimiter {
  running: number = 0
  private lanes: ReadonlyArray<ServiceQueue> = []
  private turn: number = 0
  private isPumping: boolean = false
  private widest: number = DEFAULT_CONCURRENCY

  /** With no `concurrency`, the limit is the default, or that of the widest lane. */
  constructor(private readonly concurrency: number | undefined) {}

  get limit(): number {
    return this.concurrency ?? this.widest
  }

  open(concurrency: number | undefined, takesCalls: boolean): ServiceQueue {
    const limit = Math.min(concurrency ?? this.concurrency ?? DEFAULT_CONCURRENCY, this.concurrency ?? Infinity)
    const lane = new ServiceQueue(this, limit, takesCalls)
    this.lanes = [...this.lanes, lane]
    this.widest = Math.max(this.widest, limit)
    return lane
  }

  close(lane: ServiceQueue): void {
    this.lanes = this.lanes.filter((each) => each !== lane)
    this.pump()
  }

  /** An idle service keeps a slot, or handlers that call it could fill the worker and wait for ever. */
  hasRoom(lane: ServiceQueue): boolean {
    if (lane.running === 0) return this.running < this.limit
    let kept = 0
    for (const other of this.lanes) if (other.takesCalls && other.running === 0) kept++
    return lane.running < lane.limit && this.running + kept < this.limit
  }

  /** Starts what is in line, notifications first, as far as there is room. */
  pump(): void {
    // A handler that ends at once comes back here from inside `start`.
    if (this.isPumping) return
    this.isPumping = true
    try {
      while (this.running < this.limit && (this.startNext("notifications") || this.startNext("calls")));
    } finally {
      this.isPumping = false
    }
  }

  private startNext(kind: "calls" | "notifications"): boolean {
    for (let tried = 1; tried <= this.lanes.length; tried++) {
      const turn = (this.turn + tried) % this.lanes.length
      const lane = this.lanes[turn]!
      const next = lane[kind].first
      if (next === undefined || !this.hasRoom(lane)) continue
      this.turn = turn
      lane[kind].remove(next)
      lane.running++
      this.running++
      next.item.start()
      return true
    }
    return false
  }
}

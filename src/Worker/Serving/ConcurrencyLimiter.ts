/** Decides which waiting request starts next. A broker's window is not enough: Mosquitto overruns it. */
import { LinkedQueue } from "../../Bus/internal/LinkedQueue.js"

export const DEFAULT_CONCURRENCY = 64

export interface Task {
  /** Its slot is held until `ServiceQueue.release`. */
  start(): void
}

/** One service's waiting and running requests. */
export class ServiceQueue {
  running: number = 0
  readonly calls: LinkedQueue<Task> = new LinkedQueue()
  readonly notifications: LinkedQueue<Task> = new LinkedQueue()

  constructor(readonly limiter: ConcurrencyLimiter, readonly limit: number, readonly takesCalls: boolean) {}

  release(): void {
    this.running--
    this.limiter.running--
    this.limiter.startWaiting()
  }
}

/** The limit on the handlers that run at once in one worker. */
export class ConcurrencyLimiter {
  running: number = 0
  private queues: ReadonlyArray<ServiceQueue> = []
  private turn: number = 0
  private isStarting: boolean = false
  private highestLimit: number = DEFAULT_CONCURRENCY

  /** With no `concurrency`, the limit is the default, or the highest of a service. */
  constructor(private readonly concurrency: number | undefined) {}

  get limit(): number {
    return this.concurrency ?? this.highestLimit
  }

  open(concurrency: number | undefined, takesCalls: boolean): ServiceQueue {
    const limit = Math.min(concurrency ?? this.concurrency ?? DEFAULT_CONCURRENCY, this.concurrency ?? Infinity)
    const queue = new ServiceQueue(this, limit, takesCalls)
    this.queues = [...this.queues, queue]
    this.highestLimit = Math.max(this.highestLimit, limit)
    return queue
  }

  close(queue: ServiceQueue): void {
    this.queues = this.queues.filter((each) => each !== queue)
    this.startWaiting()
  }

  /** An idle service keeps a slot, or handlers that call it could fill the worker and wait for ever. */
  hasRoom(queue: ServiceQueue): boolean {
    if (queue.running === 0) return this.running < this.limit
    let reserved = 0
    for (const other of this.queues) if (other.takesCalls && other.running === 0) reserved++
    return queue.running < queue.limit && this.running + reserved < this.limit
  }

  /** Starts the waiting tasks, notifications first, as far as there is room. */
  startWaiting(): void {
    // A handler that ends at once comes back here from inside `start`.
    if (this.isStarting) return
    this.isStarting = true
    try {
      while (this.running < this.limit && (this.startNext("notifications") || this.startNext("calls")));
    } finally {
      this.isStarting = false
    }
  }

  private startNext(kind: "calls" | "notifications"): boolean {
    for (let tried = 1; tried <= this.queues.length; tried++) {
      const turn = (this.turn + tried) % this.queues.length
      const queue = this.queues[turn]!
      const next = queue[kind].first
      if (next === undefined || !this.hasRoom(queue)) continue
      this.turn = turn
      queue[kind].remove(next)
      queue.running++
      this.running++
      next.item.start()
      return true
    }
    return false
  }
}

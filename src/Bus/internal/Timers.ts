/** Cheap timeouts for callback code, on Effect's `Clock`. */
import * as Cause from "effect/Cause"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as DefaultServices from "effect/DefaultServices"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"

export interface Timer {
  cancel(): void
}

/** A class, because V8 may decide to allocate every object of a literal as old, and with it keep its task alive. */
class Entry implements Timer {
  constructor(
    private readonly timers: Timers,
    readonly due: number,
    readonly task: () => void,
    /** The entry's place in the heap, or -1 once it has left. */
    public index: number
  ) {}

  cancel(): void {
    this.timers.remove(this)
  }
}

const liveClock: Clock.Clock = Context.get(DefaultServices.liveServices, Clock.Clock)

/** Effect's live clock never wakes from a sleep of over 24.8 days. */
const LONGEST_SLEEP = 2 ** 30

/**
 * Any number of timeouts on one sleeping fiber, because `Effect.timeout` costs twenty times what the rest of a
 * call does. It follows Effect's `Clock`, so `TestClock` drives it.
 */
export class Timers {
  private readonly heap: Array<Entry> = []
  private readonly origin: bigint
  private sleeper: Fiber.RuntimeFiber<void> | undefined
  private wakesAt: number = Infinity
  private isClosed: boolean = false

  static readonly make: Effect.Effect<Timers, never, Scope.Scope> = Effect.acquireRelease(
    Effect.zipWith(Effect.clock, Effect.runtime<never>(), (clock, runtime) => new Timers(clock, runtime)),
    (timers) => Effect.sync(() => timers.close())
  )

  private constructor(private readonly clock: Clock.Clock, private readonly runtime: Runtime.Runtime<never>) {
    this.origin = clock.unsafeCurrentTimeNanos()
  }

  /** Monotonic milliseconds. */
  now(): number {
    // The live clock's nanoseconds are the same time, at the cost of three bigints.
    if (this.clock === liveClock) return performance.now()
    return Number(this.clock.unsafeCurrentTimeNanos() - this.origin) / 1e6
  }

  /** What `task` throws is logged. */
  after(millis: number, task: () => void): Timer {
    return this.at(this.now() + millis, task)
  }

  /** `due` counts as `now` does. */
  at(due: number, task: () => void): Timer {
    const entry = new Entry(this, due, task, this.heap.length)
    this.heap.push(entry)
    this.settle(entry)
    this.arm()
    return entry
  }

  private arm(): void {
    const first = this.heap[0]
    if (first === undefined || first.due >= this.wakesAt || this.isClosed) return
    this.sleeper?.unsafeInterruptAsFork(FiberId.none)
    this.wakesAt = first.due
    const millis = Math.min(Math.max(Math.ceil(first.due - this.now()), 1), LONGEST_SLEEP)
    const sleep = Effect.map(this.clock.sleep(Duration.millis(millis)), () => this.wake())
    this.sleeper = Runtime.runFork(this.runtime, Effect.interruptible(sleep))
  }

  private wake(): void {
    this.sleeper = undefined
    const now = this.now()
    for (let first = this.heap[0]; first !== undefined && first.due <= now; first = this.heap[0]) {
      this.remove(first)
      try {
        first.task()
      } catch (defect) {
        Runtime.runFork(this.runtime, Effect.logError("A timer's task failed", Cause.die(defect)))
      }
    }
    this.wakesAt = Infinity
    this.arm()
  }

  remove(entry: Entry): void {
    if (entry.index < 0) return
    const last = this.heap.pop()!
    if (last !== entry) {
      last.index = entry.index
      this.settle(last)
    }
    entry.index = -1
  }

  /** Moves an entry up or down from its index to where it belongs. */
  private settle(entry: Entry): void {
    const heap = this.heap
    let index = entry.index
    for (let parent = (index - 1) >> 1; index > 0 && heap[parent]!.due > entry.due; parent = (index - 1) >> 1) {
      this.put(heap[parent]!, index)
      index = parent
    }
    for (let child = index * 2 + 1; child < heap.length; child = index * 2 + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.due < heap[child]!.due) child++
      if (heap[child]!.due >= entry.due) break
      this.put(heap[child]!, index)
      index = child
    }
    this.put(entry, index)
  }

  private put(entry: Entry, index: number): void {
    this.heap[entry.index = index] = entry
  }

  private close(): void {
    this.isClosed = true
    this.sleeper?.unsafeInterruptAsFork(FiberId.none)
  }
}

/** Waits for `effect`, or interrupts it after `millis`. The bound holds even inside a finalizer. */
export const waitAtMost = (millis: number, effect: Effect.Effect<unknown>): Effect.Effect<void> =>
  Effect.asVoid(Effect.raceFirst(Effect.interruptible(effect), Effect.interruptible(Effect.sleep(millis))))

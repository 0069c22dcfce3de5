/** When the caller of a request stops waiting. The handler's own calls inherit the time that is left. */
import type { Timer, Timers } from "../../Bus/internal/Timers.js"
import type { Deadline } from "../../Rpc/internal/CallContext.js"

export class RequestDeadline implements Deadline {
  private dueAt: number
  private timer: Timer | undefined

  /** `millis` may be infinite. */
  constructor(private readonly timers: Timers, millis: number) {
    this.dueAt = timers.now() + millis
  }

  remaining(): number {
    return this.dueAt - this.timers.now()
  }

  /** Only the first call counts. */
  onPassed(task: () => void): void {
    if (this.dueAt !== Infinity) this.timer ??= this.timers.at(this.dueAt, task)
  }

  /** From now on there is no deadline. */
  clear(): void {
    this.dueAt = Infinity
    this.timer?.cancel()
  }
}

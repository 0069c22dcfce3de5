/**
 * Resumes a request's fibers as Effect's default scheduler does, each in a microtask. That one first sets up a queue
 * for each fiber, in a `WeakMap`, which a short request pays for in collection.
 */
import type * as Fiber from "effect/Fiber"
import * as Scheduler from "effect/Scheduler"

/** After this many tasks the default takes over, which keeps a busy fiber from starving the event loop. */
const OWN_TASKS = 16

const settled = Promise.resolve()

export class RequestScheduler implements Scheduler.Scheduler {
  private tasks: number = 0

  shouldYield(fiber: Fiber.RuntimeFiber<unknown, unknown>): number | false {
    return Scheduler.defaultScheduler.shouldYield(fiber)
  }

  scheduleTask(task: Scheduler.Task, priority: number, fiber?: Fiber.RuntimeFiber<unknown, unknown>): void {
    if (this.tasks++ < OWN_TASKS) void settled.then(task)
    else Scheduler.defaultScheduler.scheduleTask(task, priority, fiber)
  }
}

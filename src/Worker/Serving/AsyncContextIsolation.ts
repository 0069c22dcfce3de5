/**
 * A request may start inside the one before it, or inside its caller on the in-memory bus, and must not see their
 * `AsyncLocalStorage`.
 */
import { AsyncResource } from "node:async_hooks"

/** Runs a task in an asynchronous context of its own. */
export type Isolate = <A>(task: () => A) => A

/** Each task starts from the context that is current now. It gets a copy, because `enterWith` writes to it. */
export const isolator = (): Isolate => {
  const initial = new AsyncResource("bkpr.worker")
  return (task) => initial.runInAsyncScope(() => new AsyncResource("bkpr.request")).runInAsyncScope(task)
}

/** Counts the accepted requests that stops have dropped: in the workers of this pool, and in its own process. */
import * as DroppedRequests from "../../Bus/internal/DroppedRequests.js"

/** Processes that were killed or crashed as they stopped, and so could not finish their count. */
let killed = 0

/** Adds the count of a process that has ended. */
export const add = (dropped: number, wasKilled: boolean): void => {
  DroppedRequests.add(dropped)
  if (wasKilled) killed++
}

export const describe = (dropped: number): string => `${dropped} request${dropped === 1 ? " was" : "s were"} given up`

const warnings = (dropped: number, killed: number): ReadonlyArray<string> => [
  ...dropped > 0 ? [`${describe(dropped)}: not done within the grace_period`] : [],
  ...killed > 0
    ? [`${killed} worker process${killed === 1 ? "" : "es"} did not stop in order, so more may have been lost uncounted`]
    : []
]

/** The result gives a warning for each kind of loss since this call, and none where nothing was lost. */
export const fromNow = (): () => ReadonlyArray<string> => {
  const before = { dropped: DroppedRequests.total(), killed }
  return () => warnings(DroppedRequests.total() - before.dropped, killed - before.killed)
}

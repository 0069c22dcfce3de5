/** The accepted requests that stops have dropped: in the workers of this pool, and in its own process. */
import * as DroppedRequests from "../../Bus/internal/DroppedRequests.js"

export interface Losses {
  readonly givenUp: number
  /** Processes that were killed or crashed as they stopped, and so could not finish their count. */
  readonly killed: number
}

let killed = 0

export const add = (losses: Losses): void => {
  DroppedRequests.add(losses.givenUp)
  killed += losses.killed
}

/** Returns a reading of what has been lost since this call. */
export const fromNow = (): () => Losses => {
  const before: Losses = { givenUp: DroppedRequests.total(), killed }
  return () => ({ givenUp: DroppedRequests.total() - before.givenUp, killed: killed - before.killed })
}

export const requests = (count: number): string => `${count} request${count === 1 ? " was" : "s were"} given up`

/** A line for each kind of loss, and none where nothing was lost. */
export const describe = ({ givenUp, killed }: Losses): ReadonlyArray<string> => [
  ...givenUp > 0 ? [`${requests(givenUp)}: not done within the grace_period`] : [],
  ...killed > 0
    ? [`${killed} worker process${killed === 1 ? "" : "es"} did not stop in order, so more may have been lost uncounted`]
    : []
]

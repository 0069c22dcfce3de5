/** Why a pool is not healthy, for /health and `bkpr check`. */
import * as Effect from "effect/Effect"
import { printable } from "../../../Bus/internal/SafeText.js"
import type { PoolStatus } from "../PoolApi.js"
import type { MetricsCollector } from "./MetricsCollector.js"

const undelivered = (services: ReadonlyArray<string>, to: string): string =>
  `the broker is connected, but a request to ${[...new Set(services)].join(", ")} does not get to ${to} and back`

/** From the processes' last reports. One healthy process of each worker is enough. */
export const problemsOf = (
  { children, state }: Pick<PoolStatus, "children" | "state">,
  isOnline: boolean,
  collector: MetricsCollector
): ReadonlyArray<string> => {
  if (state !== "running") return [`the pool is ${state}`]
  if (!isOnline) return ["the bus is not connected"]
  const workers = new Set(children.filter(({ state }) => state !== "stopping").map(({ worker }) => worker))
  const problems = [...workers].flatMap((worker) => {
    const failures = children
      .filter((child) => child.worker === worker && child.state === "ready" && collector.isSubscribed(child.pid))
      .map(({ pid }) => collector.undelivered(pid))
    if (failures.length === 0) return [`no process of ${worker} is subscribed`]
    return failures.some(({ length }) => length === 0) ? [] : [undelivered(failures.flat(), worker)]
  })
  const { ownUndelivered: own = [] } = collector
  return [...problems, ...own.length === 0 ? [] : [undelivered(own, "the pool")]].map(printable)
}

/** After a new round trip to each service, which takes some seconds where it fails. */
export const check = (
  status: Effect.Effect<Pick<PoolStatus, "children" | "state">>,
  isOnline: () => boolean,
  collector: MetricsCollector
): Effect.Effect<ReadonlyArray<string>> =>
  Effect.map(Effect.zipRight(collector.checkDelivery("all"), status), (now) => problemsOf(now, isOnline(), collector))

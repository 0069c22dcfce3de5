/** Adds up the figures of several workers' statuses. */
import { round } from "../../../../Worker/Monitoring/RateSampler.js"
import type { Latency, WorkerStatus, Totals } from "../RegistryContract.js"

export const byClass = (statuses: Iterable<WorkerStatus>): Map<string, Array<WorkerStatus>> => {
  const groups = new Map<string, Array<WorkerStatus>>()
  for (const status of statuses)
    if (groups.get(status.class)?.push(status) === undefined) groups.set(status.class, [status])
  return groups
}

/** The sums, and the mean load. */
export const totalsOf = (statuses: ReadonlyArray<WorkerStatus>): Totals => {
  const sum = (field: Exclude<keyof Totals, "count">): number =>
    round(statuses.reduce((total, status) => total + (status[field] ?? 0), 0))
  const count = statuses.length
  const load = round(sum("load") / (count || 1))
  return { count, cps: sum("cps"), nps: sum("nps"), err: sum("err"), mem: sum("mem"), cpu: sum("cpu"), load }
}

/** In seconds, interpolated within its bucket. The buckets may be those of any number of workers. */
export const quantile = (latency: Latency, fraction: number): number | undefined => {
  const merged = new Map<string, [lower: number, upper: number, count: number]>()
  let rank = 0
  for (const [lower, upper, count] of latency) {
    merged.set(`${lower} ${upper}`, [lower, upper, count + (merged.get(`${lower} ${upper}`)?.[2] ?? 0)])
    rank += count * fraction
  }
  for (const [lower, upper, count] of [...merged.values()].sort((a, b) => a[0] - b[0])) {
    if (count > 0 && rank <= count) return lower + (upper - lower) * rank / count
    rank -= count
  }
  return undefined
}

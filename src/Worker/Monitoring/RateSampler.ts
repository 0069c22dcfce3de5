/** Computes a process's request rates, load and latency since the last sample, from its workers' metrics. */
import * as Metric from "effect/Metric"
import type { MetricLabel } from "effect/MetricLabel"
import * as MetricState from "effect/MetricState"
import type { ConcurrencyLimiter } from "../Serving/ConcurrencyLimiter.js"
import { MetricName } from "./MethodMetrics.js"

/** The buckets that are not empty: their lower and upper bounds in seconds, and how many handlers ended in each. */
type Latency = ReadonlyArray<readonly [lower: number, upper: number, count: number]>

/** Rates a second, `load` and `cpu` in percent, and `mem` in KiB. */
export type Sample = Readonly<Record<"cps" | "nps" | "err" | "load" | "mem" | "cpu", number>> & {
  readonly latency: Latency
}

export const round = (value: number): number => Math.round(value * 100) / 100

interface Reading {
  readonly at: number
  readonly cpuMicros: number
  readonly activeMillis: number
  /** By metric name. For the durations it is the sum of those that held a slot. */
  readonly totals: ReadonlyMap<string, number>
  /** Cumulative counts, by upper bound. */
  readonly buckets: ReadonlyMap<number, number>
}

/** A request that a gateway forwards takes none of the worker's concurrency slots. */
const holdsSlot = (tags: ReadonlyArray<MetricLabel>): boolean =>
  !tags.some(({ key, value }) => key === "service" && value === "_bkpr.gateway")

const read = (): Reading => {
  const totals = new Map<string, number>()
  const buckets = new Map<number, number>()
  const add = <K>(map: Map<K, number>, key: K, amount: number): unknown => map.set(key, (map.get(key) ?? 0) + amount)
  for (const { metricKey: { name, tags }, metricState: state } of Metric.unsafeSnapshot()) {
    if (MetricState.isCounterState(state)) add(totals, name, Number(state.count))
    if (name !== MetricName.duration || !MetricState.isHistogramState(state)) continue
    if (holdsSlot(tags)) add(totals, name, state.sum)
    for (const [bound, count] of state.buckets) add(buckets, bound, count)
  }
  const { system, user } = process.cpuUsage()
  const activeMillis = performance.eventLoopUtilization().active
  return { at: performance.now(), cpuMicros: system + user, activeMillis, totals, buckets }
}

const latencyBetween = (before: Reading, after: Reading): Latency => {
  let [lower, below] = [0, 0]
  return [...after.buckets].flatMap(([bound, total]) => {
    const count = total - (before.buckets.get(bound) ?? 0)
    // JSON has no infinity, so the last bucket ends where it begins.
    const bucket = [lower, bound === Infinity ? lower : bound, count - below] as const
    lower = bound
    below = count
    return bucket[2] > 0 ? [bucket] : []
  })
}

/** A sample taken sooner than this after the last one repeats it, since so short a time gives no useful rate. */
const MIN_INTERVAL_MILLIS = 900

export const make = (limiters: () => ReadonlyArray<ConcurrencyLimiter>): () => Sample => {
  const total = (field: "running" | "limit"): number => limiters().reduce((sum, limiter) => sum + limiter[field], 0)
  let [before, wereRunning] = [read(), total("running")]
  let sample: Omit<Sample, "mem"> = { cps: 0, nps: 0, err: 0, load: 0, cpu: 0, latency: [] }
  return () => {
    if (performance.now() - before.at >= MIN_INTERVAL_MILLIS) {
      const after = read()
      const millis = after.at - before.at
      const rate = (name: string): number =>
        ((after.totals.get(name) ?? 0) - (before.totals.get(name) ?? 0)) * 1000 / millis
      // A handler's time is counted when it ends, so where none has ended, the number running is used.
      const busy = rate(MetricName.duration) || total("running")
      // One that has run for an hour has still held only one slot.
      const handlers = wereRunning + (rate(MetricName.calls) + rate(MetricName.notifications)) * millis / 1000
      const slots = Math.min(busy, handlers) / (total("limit") || Infinity)
      sample = {
        cps: round(rate(MetricName.calls)),
        nps: round(rate(MetricName.notifications)),
        err: round(rate(MetricName.errors)),
        load: round(100 * Math.min(Math.max(slots, (after.activeMillis - before.activeMillis) / millis), 1)),
        cpu: round((after.cpuMicros - before.cpuMicros) / 10 / millis),
        latency: latencyBetween(before, after)
      }
      before = after
      wereRunning = total("running")
    }
    return { ...sample, mem: Math.round(process.memoryUsage.rss() / 1024) }
  }
}

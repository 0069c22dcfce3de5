/** The metrics of a pool's processes. What one has counted outlives it, so no counter falls when it is replaced. */
import { label, MAX_SERIES, type Series, type Snapshot } from "./MetricsSnapshot.js"

type Values = Series["values"]

/** The latest figures of one process. */
export interface ProcessMetrics {
  readonly worker: string
  /** The lowest that no other living process of the worker has. */
  readonly number: number
  latest: ReadonlyMap<string, Series>
  dropped: number
}

const keyOf = ({ labels, name }: Series): string => `${name}{${labels}`

const isAlike = (a: Series, b: Series): boolean => a.type === b.type && a.bounds?.join() === b.bounds?.join()

/** JSON turns what is not finite into null. */
const combine = (a: Values, b: Values, sign: 1 | -1): Values => a.map((value, at) => (value ?? 0) + sign * (b[at] ?? 0))

export class MetricsStore {
  private readonly entries: Set<ProcessMetrics> = new Set()
  /** By worker, everything but the gauges. */
  private readonly totals: Map<string, Map<string, Series>> = new Map()

  open(worker: string): ProcessMetrics {
    const taken = new Set([...this.entries].flatMap((other) => other.worker === worker ? [other.number] : []))
    let number = 0
    while (taken.has(number)) number++
    const entry = { worker, number, latest: new Map(), dropped: 0 }
    this.entries.add(entry)
    return entry
  }

  close(entry: ProcessMetrics): void {
    this.entries.delete(entry)
  }

  /** Adds what the process has counted since its last snapshot. */
  update(entry: ProcessMetrics, { dropped, series }: Snapshot): void {
    const totals = this.totals.get(entry.worker) ?? new Map<string, Series>()
    this.totals.set(entry.worker, totals)
    const latest = new Map<string, Series>()
    for (const one of series) {
      // Two of Effect's metrics may have one name here.
      const same = latest.get(keyOf(one))
      if (same !== undefined && !isAlike(same, one)) dropped++
      else latest.set(keyOf(one), same === undefined ? one : { ...one, values: combine(same.values, one.values, 1) })
    }
    for (const [key, one] of latest) {
      if (one.type === "gauge") continue
      const [total, before] = [totals.get(key), entry.latest.get(key)]
      if (total !== undefined && isAlike(total, one)) {
        totals.set(key, { ...one, values: combine(total.values, combine(one.values, before?.values ?? [], -1), 1) })
      } else if (total === undefined ? totals.size < MAX_SERIES : before === undefined) {
        // Where new code has changed a histogram's buckets, it starts afresh.
        totals.set(key, one)
      } else dropped++
    }
    // One that was left out this time must not be counted from zero when it returns.
    for (const [key, one] of entry.latest) if (!latest.has(key) && totals.has(key)) latest.set(key, one)
    Object.assign(entry, { latest, dropped })
  }

  /** Forgets the workers that the config no longer has. */
  keepOnly(workers: ReadonlySet<string>): void {
    for (const worker of this.totals.keys()) if (!workers.has(worker)) this.totals.delete(worker)
  }

  * series(): Generator<Series> {
    for (const [worker, totals] of this.totals) {
      for (const one of totals.values()) yield { ...one, labels: label("worker", worker) + one.labels }
    }
    for (const { dropped, latest, number, worker } of this.entries) {
      const labels = label("worker", worker) + label("process", `${number}`)
      for (const one of latest.values()) if (one.type === "gauge") yield { ...one, labels: labels + one.labels }
      const help = "Series of a worker process that are left off this page."
      yield { name: "bkpr_dropped_series", type: "gauge", help, labels, values: [dropped] }
    }
  }
}

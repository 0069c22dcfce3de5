/** A process's Effect metrics as plain JSON in Prometheus's terms, for its pool. */
import * as Metric from "effect/Metric"
import type * as MetricPair from "effect/MetricPair"
import * as MetricState from "effect/MetricState"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"

export interface Series {
  readonly name: string
  readonly type: "counter" | "gauge" | "histogram" | "summary"
  readonly help: string
  /** As they stand on the page, each with a comma after it. */
  readonly labels: string
  /** A histogram's upper bounds, without the last. */
  readonly bounds?: ReadonlyArray<number> | undefined
  /** A counter's or a gauge's value; a summary's sum and count; a histogram's sum, count and cumulative buckets. */
  readonly values: ReadonlyArray<number | null>
}

export interface Snapshot {
  readonly series: ReadonlyArray<Series>
  /** How many were left out for the bounds. */
  readonly dropped: number
}

/** For one worker of the config, over all its processes. */
export const MAX_SERIES = 2_000
const MAX_BUCKETS = 100
const MAX_TEXT = 256
const MAX_LABELS_TEXT = 1024 * 1024

/** The labels that the page itself adds. */
const TAKEN = new Set(["pool", "worker", "process", "le", "quantile"])

/** Control characters, and lone surrogates, which UTF-8 cannot carry. The format has its own `\n`. */
const UNPRINTABLE = /(?!\n)[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu

const toName = (text: string): string => text.slice(0, MAX_TEXT).replace(/\W/g, "_").replace(/^_+|^(?=\d|$)/, "_")

/** The format has no escape for them, so the value itself gets the six characters of `\u001b`. */
export const escapeUnprintable = (text: string): string =>
  text.replace(UNPRINTABLE, (character) => `\\\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`)

/** A value that already reads like such an escape has its backslash escaped too, so that no two become one. */
const escape = (text: string): string =>
  escapeUnprintable(
    text.slice(0, MAX_TEXT).replace(/\\(?=u[\da-f]{4})/g, "\\u005c").replaceAll("\\", "\\\\").replaceAll("\n", "\\n")
  )

export const label = (name: string, value: string): string => `${name}="${escape(value).replaceAll("\"", "\\\"")}",`

const labelsOf = (tags: ReadonlyArray<{ readonly key: string, readonly value: string }>): string =>
  [...new Map(tags.map(({ key, value }) => [TAKEN.has(toName(key)) ? `exported_${toName(key)}` : toName(key), value]))]
    .map(([name, value]) => label(name, value)).sort().join("")

const NAME = /^[a-zA-Z_]\w*$/
const LABELS = /^(?:[a-zA-Z_]\w*="(?:[^"\\\n]|\\[\\"n])*",)*$/
const HELP = /^(?:[^\\\n]|\\[\\n])*$/

const isSeries = (value: unknown): boolean => {
  if (!Predicate.isRecord(value)) return false
  const { bounds = [], help, labels, name, type, values } = value
  const fits = (text: unknown, pattern: RegExp): boolean =>
    Predicate.isString(text) && text.length <= MAX_LABELS_TEXT && pattern.test(text)
  return fits(name, NAME) && fits(help, HELP) && fits(labels, LABELS)
    && Array.isArray(bounds) && bounds.every(Predicate.isNumber)
    && Array.isArray(values) && values.every((each) => each === null || Predicate.isNumber(each))
    && values.length === (type === "counter" || type === "gauge" ? 1 : bounds.length + 2)
    && ["counter", "gauge", "histogram", "summary"].includes(type as string)
}

/** Whether the page can show it. One bad line would make all of the page unreadable. */
export const isSnapshot = (value: unknown): value is Snapshot =>
  Predicate.isRecord(value) && Predicate.isNumber(value.dropped) && Array.isArray(value.series)
  && value.series.length <= MAX_SERIES && value.series.every(isSeries)

function* seriesOf(
  { metricKey: key, metricState: state }: MetricPair.MetricPair.Untyped
): Generator<Series | undefined> {
  const name = toName(key.name)
  const common = { name, help: escape(Option.getOrElse(key.description, () => key.name)), labels: labelsOf(key.tags) }
  const counter = { ...common, name: name.replace(/(_total)?$/, "_total"), type: "counter" } as const
  if (MetricState.isCounterState(state)) {
    // Effect's counters may count down, unless they are declared incremental or named as totals.
    const isRising = name.endsWith("_total") || ("incremental" in key.keyType && key.keyType.incremental === true)
    yield { ...isRising ? counter : { ...common, type: "gauge" }, values: [Number(state.count)] }
  } else if (MetricState.isGaugeState(state)) {
    yield { ...common, type: "gauge", values: [Number(state.value)] }
  } else if (MetricState.isFrequencyState(state)) {
    for (const [value, count] of state.occurrences) {
      yield { ...counter, labels: labelsOf([...key.tags, { key: "key", value }]), values: [count] }
    }
  } else if (MetricState.isHistogramState(state)) {
    const buckets = state.buckets.filter(([bound]) => Number.isFinite(bound))
    const values = [state.sum, state.count, ...buckets.map(([, count]) => count)]
    yield buckets.length > MAX_BUCKETS
      ? undefined
      : { ...common, type: "histogram", bounds: buckets.map(([bound]) => bound), values }
  } else if (MetricState.isSummaryState(state)) {
    // The quantiles of several processes cannot be added up.
    yield { ...common, type: "summary", values: [state.sum, state.count] }
  }
}

const CPU = { name: "bkpr_cpu_seconds_total", type: "counter", help: "CPU time of worker processes." } as const
const RSS = { name: "bkpr_resident_memory_bytes", type: "gauge", help: "Resident memory of a worker process." } as const

export const snapshot = (): Snapshot => {
  const { system, user } = process.cpuUsage()
  const series: Array<Series> = [
    { ...CPU, labels: "", values: [(system + user) / 1e6] },
    { ...RSS, labels: "", values: [process.memoryUsage.rss()] }
  ]
  const pairs = Metric.unsafeSnapshot().filter(({ metricKey }) => !metricKey.name.startsWith("effect_fiber_"))
  const isOurs = ({ metricKey }: MetricPair.MetricPair.Untyped): boolean => metricKey.name.startsWith("bkpr_")
  let dropped = 0
  for (const pair of [...pairs.filter(isOurs), ...pairs.filter((pair) => !isOurs(pair))]) {
    if (series.length >= MAX_SERIES) dropped++
    else {
      for (const one of seriesOf(pair)) {
        if (one === undefined || series.length >= MAX_SERIES) dropped++
        else series.push(one)
      }
    }
  }
  return { series, dropped }
}

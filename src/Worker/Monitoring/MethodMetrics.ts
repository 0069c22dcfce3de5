/** Each method's Effect metrics. Names that no contract has share the method `*`, so that labels stay bounded. */
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as MetricKey from "effect/MetricKey"
import * as MetricLabel from "effect/MetricLabel"

export const MetricName = {
  calls: "bkpr_calls_total",
  notifications: "bkpr_notifications_total",
  errors: "bkpr_errors_total",
  inFlight: "bkpr_in_flight",
  duration: "bkpr_duration_seconds"
} as const

const BOUNDARIES = MetricBoundaries.fromIterable(
  [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60]
)

/** Error tags beyond this many for one method are counted as `Other`. */
const MAX_ERROR_TAGS = 32

type Labels = ReadonlyArray<MetricLabel.MetricLabel>

const noLabels: Labels = []

/** With its labels in its key, a metric finds its state once, and not at each update. */
const counter = (name: string, description: string, labels: Labels): Metric.Metric.Counter<number> =>
  Metric.fromMetricKey(MetricKey.taggedWithLabels(MetricKey.counter(name, { description, incremental: true }), labels))

export class MethodMetrics {
  private readonly labels: Labels
  private readonly started: Metric.Metric.Counter<number>
  private readonly inFlight: Metric.Metric.Gauge<number>
  private readonly duration: Metric.Metric.Histogram<number>
  private readonly errors: Map<string, Metric.Metric.Counter<number>> = new Map()

  constructor(service: string, method: string, isNotification: boolean) {
    const labels = this.labels = [MetricLabel.make("service", service), MetricLabel.make("method", method)]
    this.started = isNotification
      ? counter(MetricName.notifications, "Notifications that a worker has taken.", labels)
      : counter(MetricName.calls, "Calls, streams and fire-and-forget requests that a worker has taken.", labels)
    const inFlight = MetricKey.gauge(MetricName.inFlight, { description: "Handlers that are running." })
    const duration = MetricKey.histogram(MetricName.duration, BOUNDARIES, "How long handlers ran.")
    this.inFlight = Metric.fromMetricKey(MetricKey.taggedWithLabels(inFlight, labels))
    this.duration = Metric.fromMetricKey(MetricKey.taggedWithLabels(duration, labels))
  }

  /** Returns the time, for `onEnd`. */
  onStart(): number {
    this.started.unsafeUpdate(1, noLabels)
    this.inFlight.unsafeModify(1, noLabels)
    return performance.now()
  }

  /** `error` is the tag of the error that it ended in, if any. */
  onEnd(startedAt: number, error?: string): void {
    if (error !== undefined) this.onError(error)
    this.inFlight.unsafeModify(-1, noLabels)
    this.duration.unsafeUpdate((performance.now() - startedAt) / 1000, noLabels)
  }

  /** For a request that ends without having started. */
  onRejected(tag: string): void {
    this.started.unsafeUpdate(1, noLabels)
    this.onError(tag)
  }

  onError(tag: string): void {
    const label = this.errors.has(tag) || this.errors.size < MAX_ERROR_TAGS ? tag : "Other"
    const labels = [...this.labels, MetricLabel.make("error", label)]
    const errors = this.errors.get(label) ?? counter(MetricName.errors, "Requests that ended in an error.", labels)
    this.errors.set(label, errors)
    errors.unsafeUpdate(1, noLabels)
  }
}

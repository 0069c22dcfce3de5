/** The pool's side of the channels to its processes. */
import * as Effect from "effect/Effect"
import type { ChildProcess } from "node:child_process"
import { ANSWER_MILLIS } from "../../../Worker/Monitoring/DeliveryProbe.js"
import { isMetricsReport, type Query } from "./MetricsIpc.js"
import { MetricsStore } from "./MetricsStore.js"

/** How long a scrape waits for a process. One that is blocked shows its last figures. */
const METRICS_MILLIS = 1_000

/** One kind of question to one process. A blocked process is asked only once. */
class Exchange {
  readonly answered: Effect.Latch = Effect.unsafeMakeLatch(true)
  private isOpen: boolean = false

  constructor(private readonly child: ChildProcess) {}

  ask(question: Query): void {
    if (this.isOpen) return
    this.isOpen = true
    this.answered.unsafeClose()
    this.child.send(question, () => {})
  }

  end(): void {
    this.isOpen = false
    this.answered.unsafeOpen()
  }
}

interface Tap {
  readonly metrics: Exchange
  readonly delivery: Exchange
  /** Undefined until its services have started. */
  isSubscribed?: boolean
  knowsProbes?: boolean
  /** Undefined until its first check. */
  undelivered?: ReadonlyArray<string>
}

const ask = (exchanges: ReadonlyArray<Exchange>, question: Query, millis: number): Effect.Effect<void> => {
  for (const exchange of exchanges) exchange.ask(question)
  return Effect.asVoid(Effect.timeoutOption(Effect.forEach(exchanges, ({ answered }) => answered.await), millis))
}

/** The services in the pool's own process. */
interface OwnServices {
  /** Makes a round trip to each, and succeeds with those that it failed for. */
  readonly checkDelivery: Effect.Effect<ReadonlyArray<string>>
  /** The services on the bus that have a worker which does not know delivery probes. */
  readonly foreign: () => ReadonlyArray<string>
}

export class MetricsCollector {
  readonly store: MetricsStore = new MetricsStore()
  /** Undefined until they have started. */
  ownServices: OwnServices | undefined
  /** Undefined until their first check. */
  ownUndelivered: ReadonlyArray<string> | undefined
  private readonly taps: Map<number | undefined, Tap> = new Map()

  attach(worker: string, child: ChildProcess): void {
    const tap: Tap = { metrics: new Exchange(child), delivery: new Exchange(child) }
    const account = this.store.open(worker)
    this.taps.set(child.pid, tap)
    child.on("message", (report) => {
      if (!isMetricsReport(report)) return
      if (report.bkpr === "subscribed") {
        tap.isSubscribed = report.value
        tap.knowsProbes = report.probes === true
      } else if (report.bkpr === "delivery") {
        tap.undelivered = report.undelivered
        tap.delivery.end()
      } else {
        this.store.update(account, report.snapshot)
        tap.metrics.end()
      }
    })
    child.once("exit", () => {
      this.taps.delete(child.pid)
      this.store.close(account)
      tap.metrics.end()
      tap.delivery.end()
    })
  }

  isSubscribed(pid: number | undefined): boolean {
    return this.taps.get(pid)?.isSubscribed === true
  }

  /** The services whose requests did not reach the process at its last check. */
  undelivered(pid: number | undefined): ReadonlyArray<string> {
    return this.taps.get(pid)?.undelivered ?? []
  }

  get refresh(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const taps = [...this.taps.values()].filter(({ isSubscribed }) => isSubscribed !== undefined)
      return ask(taps.map(({ metrics }) => metrics), { bkpr: "metrics" }, METRICS_MILLIS)
    })
  }

  /** Has the processes make a round trip to each of their services. One that is blocked keeps its last result. */
  checkDelivery(which: "all" | "unchecked"): Effect.Effect<void> {
    return Effect.suspend(() => {
      const taps = [...this.taps.values()].filter(({ knowsProbes, undelivered }) =>
        knowsProbes && (which === "all" || undelivered === undefined)
      )
      const foreign = this.ownServices?.foreign() ?? []
      const children = taps.length === 0 ? Effect.void : Effect.map(
        ask(taps.map(({ delivery }) => delivery), { bkpr: "delivery", foreign }, ANSWER_MILLIS),
        // Nobody waits for a blocked process's first result twice.
        () => taps.forEach((tap) => tap.undelivered ??= [])
      )
      const own = this.ownServices === undefined || (which === "unchecked" && this.ownUndelivered !== undefined)
        ? Effect.void
        : Effect.map(Effect.timeoutOption(this.ownServices.checkDelivery, ANSWER_MILLIS), (found) => {
          this.ownUndelivered = found._tag === "Some" ? found.value : this.ownUndelivered ?? []
        })
      return Effect.all([children, own], { concurrency: 2, discard: true })
    })
  }
}

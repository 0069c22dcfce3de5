/** Collects the metrics and the health of a pool's processes, over their IPC channels. */
import * as Effect from "effect/Effect"
import type { ChildProcess } from "node:child_process"
import { ANSWER_MILLIS } from "../../../Worker/Monitoring/DeliveryProbe.js"
import { isMetricsReport, type Query } from "./MetricsIpc.js"
import { MetricsStore } from "./MetricsStore.js"

/** How long a scrape waits for a process. One that is blocked shows its last figures. */
const METRICS_MILLIS = 1_000

interface ProcessState {
  readonly child: ChildProcess
  /** The queries that wait for an answer, which opens the latch. A blocked process is asked only once. */
  readonly pending: Map<Query["bkpr"], Effect.Latch>
  /** Undefined until its services have started. */
  isSubscribed?: boolean
  knowsProbes?: boolean
  /** Undefined until its first check. */
  undelivered?: ReadonlyArray<string>
}

/** Waits for the answers, but no longer than `millis`. */
const ask = (processes: ReadonlyArray<ProcessState>, query: Query, millis: number): Effect.Effect<void> => {
  const answers = processes.map(({ child, pending }) => {
    if (!pending.has(query.bkpr)) {
      pending.set(query.bkpr, Effect.unsafeMakeLatch())
      child.send(query, () => {})
    }
    return pending.get(query.bkpr)!.await
  })
  return Effect.asVoid(Effect.timeoutOption(Effect.all(answers), millis))
}

/** The services in the pool's own process. */
export interface OwnServices {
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
  private readonly processes: Map<number | undefined, ProcessState> = new Map()

  attach(worker: string, child: ChildProcess): void {
    const state: ProcessState = { child, pending: new Map() }
    const metrics = this.store.open(worker)
    this.processes.set(child.pid, state)
    child.on("message", (report) => {
      if (!isMetricsReport(report)) return
      if (report.bkpr === "subscribed") {
        state.isSubscribed = report.value
        state.knowsProbes = report.probes === true
        return
      }
      if (report.bkpr === "delivery") state.undelivered = report.undelivered
      else this.store.update(metrics, report.snapshot)
      state.pending.get(report.bkpr)?.unsafeOpen()
      state.pending.delete(report.bkpr)
    })
    child.once("exit", () => {
      this.processes.delete(child.pid)
      this.store.close(metrics)
      for (const answered of state.pending.values()) answered.unsafeOpen()
    })
  }

  isSubscribed(pid: number | undefined): boolean {
    return this.processes.get(pid)?.isSubscribed === true
  }

  /** The services whose requests did not reach the process at its last check. */
  undelivered(pid: number | undefined): ReadonlyArray<string> {
    return this.processes.get(pid)?.undelivered ?? []
  }

  get refresh(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const processes = [...this.processes.values()].filter(({ isSubscribed }) => isSubscribed !== undefined)
      return ask(processes, { bkpr: "metrics" }, METRICS_MILLIS)
    })
  }

  /** Has the processes make a round trip to each of their services. One that is blocked keeps its last result. */
  checkDelivery(which: "all" | "unchecked"): Effect.Effect<void> {
    return Effect.suspend(() => {
      const processes = [...this.processes.values()].filter(({ knowsProbes, undelivered }) =>
        knowsProbes && (which === "all" || undelivered === undefined)
      )
      const foreign = this.ownServices?.foreign() ?? []
      const children = processes.length === 0 ? Effect.void : Effect.map(
        ask(processes, { bkpr: "delivery", foreign }, ANSWER_MILLIS),
        // Nobody waits for a blocked process's first result twice.
        () => processes.forEach((state) => state.undelivered ??= [])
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

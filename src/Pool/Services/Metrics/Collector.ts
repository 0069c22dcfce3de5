/** The pool's side of the channels to its processes. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type { ChildProcess } from "node:child_process"
import { Ledger } from "./Ledger.js"
import { ASK, type Report } from "./Source.js"

/** How long a scrape waits for a process. One that is blocked shows its last figures. */
const PATIENCE = "1 second"

interface Tap {
  readonly child: ChildProcess
  /** Closed while a question is open, so that a blocked process is asked only once. */
  readonly answered: Effect.Latch
  /** Undefined until its services have started. */
  isSubscribed?: boolean
}

export class Collector {
  readonly ledger: Ledger = new Ledger()
  private readonly taps: Map<number | undefined, Tap> = new Map()
  private readonly asked: WeakSet<Tap> = new WeakSet()

  attach(worker: string, child: ChildProcess): void {
    const tap: Tap = { child, answered: Effect.unsafeMakeLatch(true) }
    const account = this.ledger.open(worker)
    this.taps.set(child.pid, tap)
    const onAnswered = (): void => void (this.asked.delete(tap), tap.answered.unsafeOpen())
    child.on("message", (message) => {
      if (!Predicate.hasProperty(message, "bkpr")) return
      const report = message as Report
      if (report.bkpr === "subscribed") tap.isSubscribed = report.value
      if (report.bkpr !== "metrics") return
      this.ledger.update(account, report.snapshot)
      onAnswered()
    })
    child.once("exit", () => {
      this.taps.delete(child.pid)
      this.ledger.close(account)
      onAnswered()
    })
  }

  isSubscribed(pid: number | undefined): boolean {
    return this.taps.get(pid)?.isSubscribed === true
  }

  get refresh(): Effect.Effect<void> {
    return Effect.suspend(() => {
      const taps = [...this.taps.values()].filter(({ isSubscribed }) => isSubscribed !== undefined)
      for (const tap of taps) {
        if (this.asked.has(tap)) continue
        this.asked.add(tap)
        tap.answered.unsafeClose()
        tap.child.send(ASK, () => {})
      }
      return Effect.asVoid(Effect.timeoutOption(Effect.forEach(taps, ({ answered }) => answered.await), PATIENCE))
    })
  }
}

/** Provided where the pool serves metrics. */
export const CurrentCollector: Context.Tag<Collector, Collector> = Context.GenericTag<Collector>(
  "effect-beekeeper/Collector"
)

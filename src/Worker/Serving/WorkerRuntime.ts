/** What the services of one worker share: the limit on concurrency, and the order to stop. */
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Service } from "../../Rpc/Service.js"
import { ConcurrencyLimiter } from "./ConcurrencyLimiter.js"

export const DEFAULT_GRACE_PERIOD: Duration.Duration = Duration.seconds(30)

/** A service that a worker is serving. */
export interface RunningService {
  readonly service: Service
  /** Whether it is subscribed to the service's calls, as opposed to notifications alone. */
  takesCalls(): boolean
  /** Whether it is connected, has every subscription that it wants, and is not draining. */
  isReady(): boolean
  /** Whether a probe gets to it and back. Foreign workers of its service are those that know no probes. */
  checkDelivery(hasForeignWorkers: boolean): Effect.Effect<boolean>
  /** A kind of method, or the keys of methods in its contract. */
  stopAccepting(which: "calls" | "notifications" | ReadonlyArray<string>): Effect.Effect<void>
  /** Takes no more, and finishes what it has. Every run of it waits for the same drain. */
  readonly drain: Effect.Effect<void>
}

export interface WorkerOptions {
  readonly concurrency?: number | undefined
  readonly gracePeriod?: Duration.DurationInput | undefined
}

export class WorkerRuntime {
  readonly limiter: ConcurrencyLimiter
  readonly graceMillis: number
  readonly services: Set<RunningService> = new Set()
  /** Opened by `Worker.stop`. */
  readonly stopRequested: Effect.Latch = Effect.unsafeMakeLatch()

  /** With `isImplicit`, a layer outside `Worker.run` has made it for itself. */
  constructor(options: WorkerOptions, readonly isImplicit: boolean = false) {
    this.limiter = new ConcurrencyLimiter(options.concurrency)
    this.graceMillis = Duration.toMillis(options.gracePeriod ?? DEFAULT_GRACE_PERIOD)
  }

  /** All services at once, so that none goes on taking calls while another drains. */
  get drain(): Effect.Effect<void> {
    return Effect.suspend(() =>
      Effect.forEach([...this.services], ({ drain }) => drain, { concurrency: "unbounded", discard: true }))
  }
}

export const CurrentWorker: Context.Tag<WorkerRuntime, WorkerRuntime> = Context.GenericTag("effect-beekeeper/Host")

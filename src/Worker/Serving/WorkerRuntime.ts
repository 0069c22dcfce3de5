/** What the services of one worker share: the limit on concurrency, and the order to stop. */
import * as Context from "effect/Context"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Service } from "../../Rpc/Service.js"
import { Gate } from "./ConcurrencyLimiter.js"

export const DEFAULT_GRACE_PERIOD: Duration.Duration = Duration.seconds(30)

/** A service that a worker is serving. */
export interface Served {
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

export interface HostOptions {
  readonly concurrency?: number | undefined
  readonly gracePeriod?: Duration.DurationInput | undefined
}

export class Host {
  readonly gate: Gate
  readonly graceMillis: number
  readonly served: Set<Served> = new Set()
  /** Opened by `Worker.stop`. */
  readonly stopRequested: Effect.Latch = Effect.unsafeMakeLatch()

  /** `isBare` is for a layer outside `Worker.run`. */
  constructor(options: HostOptions, readonly isBare: boolean = false) {
    this.gate = new Gate(options.concurrency)
    this.graceMillis = Duration.toMillis(options.gracePeriod ?? DEFAULT_GRACE_PERIOD)
  }

  /** All services at once, so that none goes on taking calls while another drains. */
  get drain(): Effect.Effect<void> {
    return Effect.suspend(() =>
      Effect.forEach([...this.served], ({ drain }) => drain, { concurrency: "unbounded", discard: true }))
  }
}

export const CurrentHost: Context.Tag<Host, Host> = Context.GenericTag<Host>("effect-beekeeper/Host")

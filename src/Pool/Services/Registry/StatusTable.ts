/** The status of every worker on the bus, which the services of a pool's own process share. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/BusError.js"
import type { Bus } from "../../../Bus/BusService.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import * as Replica from "../../../Worker/Cache/Replica.js"
import { undelivered } from "../../../Worker/Monitoring/Introspection.js"
import { REPORT_SECONDS } from "../../../Worker/Monitoring/StatusReporter.js"
import type { RunningService } from "../../../Worker/Serving/WorkerRuntime.js"
import { CurrentCollector } from "../Metrics/Collector.js"
import { foreignServices } from "./Client/ServiceDiscovery.js"
import { WorkerStatus } from "./RegistryContract.js"

/** By `host:pool:pid`. */
export type Workers = Replica.Replica<WorkerStatus>

export class StatusTable extends Context.Tag("effect-beekeeper/Fleet")<StatusTable, {
  /** Joins the shared cache the first time that it is run. */
  readonly workers: Effect.Effect<Workers, BusError | CacheError>
  /** The services whose calls the pool's own process takes. */
  readonly queue: () => ReadonlyArray<string>
  /** Open once they all serve. Until then, `queue` may lack some. */
  readonly started: Effect.Latch
}>() {}

const decode = Schema.decodeUnknownOption(WorkerStatus)

/** `served` has the services of the pool's own process. */
export const make = (served: () => ReadonlyArray<RunningService>): Effect.Effect<StatusTable["Type"], never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const join = Replica.make<WorkerStatus>({
      name: "workers",
      parse: (json) => Option.getOrUndefined(decode(json)),
      print: (status) => JSON.stringify(status),
      maxAge: REPORT_SECONDS * 4,
      slack: 0.3,
      waitsForSync: false
    })
    // Perl's supervisors take 20 s before they answer, and a pool's start must not hang on another pool.
    const synced = Effect.tap(join, (workers) => Effect.timeoutOption(workers.synced, "500 millis"))
    const collector = Option.getOrUndefined(yield* Effect.serviceOption(CurrentCollector))
    const queue = (): Array<string> => served().filter((each) => each.takesCalls()).map(({ service }) => service.name)
    // Any pool may serve these, Perl's too, so they count as foreign.
    if (collector) collector.checkOwn = Effect.suspend(() => undelivered(served(), queue()))
    const shared = Effect.tap(synced, (workers) => {
      if (collector) collector.foreign = () => foreignServices([...workers].map(([, status]) => status))
    })
    const workers = yield* Effect.cached(Effect.provide(shared, yield* Effect.context<Bus | Scope.Scope>()))
    return { workers, queue, started: Effect.unsafeMakeLatch() }
  })

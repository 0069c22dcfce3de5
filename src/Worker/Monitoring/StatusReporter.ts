/** Builds a worker process's periodic status reports to the supervisors. It does no harm where there is none. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../Bus/BusService.js"
import { currentConnection } from "../../Bus/Driver.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import type { ConcurrencyLimiter } from "../Serving/ConcurrencyLimiter.js"
import type { RunningService } from "../Serving/WorkerRuntime.js"
import * as Introspection from "./Introspection.js"
import * as ProcessStartTime from "./ProcessStartTime.js"
import * as RateSampler from "./RateSampler.js"
import type { Send } from "./StatusSender.js"

/** Workers report this often. */
export const REPORT_SECONDS = 5

export interface ProcessIdentity {
  readonly class: string
  readonly host: string
  readonly pool: string
  readonly pid: number
}

export interface StatusSource {
  readonly served: () => ReadonlyArray<RunningService>
  readonly limiters: () => ReadonlyArray<ConcurrencyLimiter>
}

const namesOf = (served: ReadonlyArray<RunningService>): Array<string> =>
  [...new Set(served.map(({ service }) => service.name))]

/** False for a service that is draining, or that has stopped taking calls and has no notifications. */
const takesCallsOrNotifications = (served: RunningService): boolean =>
  served.takesCalls()
  || (served.isReady() && Object.values(served.service.methods).some(({ kind }) => kind === "notification"))

/** Reports now, periodically, and when the scope ends. Succeeds with an effect that sends an extra report. */
export const start = (
  identity: ProcessIdentity,
  source: StatusSource,
  send: Send
): Effect.Effect<Effect.Effect<void>, never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    const id = randomId()
    yield* Introspection.serve(id, source.served)
    const sample = RateSampler.make(source.limiters)
    const queue = (): Array<string> => namesOf(source.served().filter((served) => served.takesCalls()))
    const services = (): Array<string> => namesOf(source.served().filter(takesCallsOrNotifications))
    const summary = (): string => `${connection.isOnline} ${queue().join()} ${services().join()}`
    let reported: string
    let reports = 0
    const report = Effect.suspend(() => {
      reported = summary()
      const { latency, ...rates } = sample()
      const startedAt = ProcessStartTime.startedAt()
      const _bkpr = { startedAt, latency, services: services(), id, probes: true, reports: ++reports }
      return send("worker_status", { ...identity, ...rates, queue: queue(), _bkpr })
    })
    yield* Effect.acquireRelease(report, () => send("worker_exit", identity))

    // A change in what it serves, and a reconnect, are reported within a second.
    const untilDue = Effect.gen(function* () {
      for (let second = 0; second < REPORT_SECONDS && summary() === reported; second++) yield* Effect.sleep("1 second")
    })
    // On the real clock, or a test that moves its own by a day would wait for 17,280 reports.
    yield* Effect.forever(Effect.zipRight(untilDue, report)).pipe(
      Effect.withClock(Clock.make()),
      Effect.interruptible,
      Effect.forkScoped
    )
    return report
  })

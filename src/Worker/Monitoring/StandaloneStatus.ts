/** Status reports for workers outside any pool. The services that a process has on one `Bus` count as one worker. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { hostname } from "node:os"
import type { Bus } from "../../Bus/BusService.js"
import { IN_MEMORY } from "../../Bus/BusSettings.js"
import { type Connection, currentConnection } from "../../Bus/Driver.js"
import type { ConcurrencyLimiter } from "../Serving/ConcurrencyLimiter.js"
import type { RunningService } from "../Serving/WorkerRuntime.js"
import * as StatusReporter from "./StatusReporter.js"
import * as StatusSender from "./StatusSender.js"

/** Provided by a pool, which reports for its workers under its own name. */
export const InPool: Context.Tag<"InPool", true> = Context.GenericTag<"InPool", true>("effect-beekeeper/InPool")

/** No `pool_id` of ours has brackets. Perl's supervisor signals the pids that are listed under its own. */
const poolName = (number: number): string => number === 1 ? "(standalone)" : `(standalone-${number})`

export const isStandalone = (pool: string): boolean => pool.startsWith("(standalone")

interface StandaloneWorker {
  readonly services: Map<RunningService, ConcurrencyLimiter>
  readonly lock: Effect.Semaphore
  running?: { readonly scope: Scope.CloseableScope, readonly report: Effect.Effect<void> } | undefined
}

const workers = new WeakMap<Connection, StandaloneWorker>()

/** Supervisors identify workers by host, pool and pid, so each connection of a process needs its own pool name. */
const numbers = new Set<number>()

const takeNumber: Effect.Effect<number, never, Scope.Scope> = Effect.acquireRelease(
  Effect.sync(() => {
    let number = 1
    while (numbers.has(number)) number++
    numbers.add(number)
    return number
  }),
  (number) => Effect.sync(() => numbers.delete(number))
)

const join = Effect.fnUntraced(function* (
  worker: StandaloneWorker,
  served: RunningService,
  limiter: ConcurrencyLimiter
) {
  const { services } = worker
  services.set(served, limiter)
  if (worker.running !== undefined) return yield* worker.running.report
  const scope = yield* Scope.make()
  const pool = poolName(yield* Scope.extend(takeNumber, scope))
  const identity = { class: served.service.name, host: hostname(), pool, pid: process.pid }
  const source = { served: () => [...services.keys()], limiters: () => [...new Set(services.values())] }
  const send = yield* Scope.extend(StatusSender.forStandaloneWorker, scope)
  const report = yield* Scope.extend(StatusReporter.start(identity, source, send), scope)
  worker.running = { scope, report }
})

const leave = (worker: StandaloneWorker, served: RunningService): Effect.Effect<void> =>
  Effect.suspend(() => {
    const { services, running } = worker
    services.delete(served)
    if (services.size > 0 || running === undefined) return Effect.void
    worker.running = undefined
    return Scope.close(running.scope, Exit.void)
  })

/** Has a service in this process's reports until the scope ends. `isImplicit` is for a layer outside `Worker.run`. */
export const report = (
  served: RunningService,
  limiter: ConcurrencyLimiter,
  isImplicit: boolean
): Effect.Effect<void, never, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    const { brokers, forwardTo } = connection.settings
    // A frontend has no supervisor, and a test that watches its in-memory bus should see only its own traffic.
    const isUnmonitored = forwardTo !== undefined || (isImplicit && brokers[0] === IN_MEMORY)
    if (isUnmonitored || Option.isSome(yield* Effect.serviceOption(InPool))) return
    const worker = workers.get(connection) ?? { services: new Map(), lock: Effect.unsafeMakeSemaphore(1) }
    workers.set(connection, worker)
    const locked = worker.lock.withPermits(1)
    yield* Effect.acquireRelease(locked(join(worker, served, limiter)), () => locked(leave(worker, served)))
  })

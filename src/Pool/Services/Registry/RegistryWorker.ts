/** The registry of workers, `supervisor` in the config. Any pool's takes any worker's status into the shared table. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import { shorten } from "../../../Bus/internal/SafeText.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import * as ProcessStartTime from "../../../Worker/Monitoring/ProcessStartTime.js"
import * as RateSampler from "../../../Worker/Monitoring/RateSampler.js"
import { REPORT_SECONDS } from "../../../Worker/Monitoring/StatusReporter.js"
import * as Worker from "../../../Worker/Worker.js"
import { type ChildStatus, PoolApi, poolProcess, type StatusTable } from "../PoolApi.js"
import { byClass, totalsOf } from "./Client/StatusTotals.js"
import {
  keyOf,
  matches,
  type PoolState,
  Registry,
  SUPERVISOR_CLASS,
  withOwnClass,
  type WorkerFilter,
  type WorkerStatus
} from "./RegistryContract.js"
import * as RemoteRestart from "./RemoteRestart.js"

const MAX_WORKERS = 10_000

/** For this long after a process has ended, a status of its that arrives late is deleted again. */
const LATE_REPORT_MILLIS = 30_000

/** Keeps the table true for this pool's processes: a killed one sends no exit, and a blocked one no status. */
const makeChildSync = (
  table: StatusTable,
  { host, pool }: PoolApi["Type"]
): (children: ReadonlyArray<ChildStatus>, now: number) => void => {
  const lastSeen = new Map<number, number>()
  return (children, now) => {
    const alive = new Set(children.flatMap(({ pid }) => pid ?? []))
    for (const pid of alive) lastSeen.set(pid, now)
    for (const [pid, seenAt] of lastSeen) {
      const key = keyOf({ host, pool, pid })
      if (alive.has(pid)) table.touch(key)
      else if (table.get(key) !== undefined) table.delete(key)
      if (now - seenAt > LATE_REPORT_MILLIS) lastSeen.delete(pid)
    }
  }
}

/** Keeps the status of the pool's own process in the table, and returns the restarts that the status includes. */
const publishPoolStatus = (table: StatusTable): Effect.Effect<RemoteRestart.Restarts, never, PoolApi | Scope.Scope> =>
  Effect.gen(function* () {
    const poolApi = yield* PoolApi
    const { host, pid, pool, worker } = poolApi
    const control = yield* poolProcess
    const isStale = Effect.unsafeMakeLatch()
    const restarts = yield* RemoteRestart.make(table, isStale.open)
    const sample = RateSampler.make(() => [])
    const syncChildren = makeChildSync(table, poolApi)
    const failing = new Set<string>()

    const publish = Effect.gen(function* () {
      const children = yield* control.children
      syncChildren(children, yield* MonotonicTime.now)
      const starting = children.filter(({ state, worker }) => state === "starting" && !failing.has(worker))
      const state: PoolState = {
        processes: children.map(({ lastError, pid, restarts, state, worker }) => ({
          class: worker,
          pid,
          state,
          restarts,
          error: lastError && shorten(lastError.split("\n", 1)[0]!, 200)
        })),
        starting: [...new Set(starting.map(({ worker }) => worker))],
        restarts: restarts.latest()
      }
      const { latency, ...rates } = sample()
      const _bkpr = { startedAt: ProcessStartTime.startedAt(), latency, services: [], class: worker, pool: state }
      table.set(keyOf(poolApi), { class: SUPERVISOR_CLASS, host, pool, pid, ...rates, queue: control.served(), _bkpr })
    })
    yield* Effect.acquireRelease(
      publish,
      () =>
        Effect.zipWith(control.children, MonotonicTime.now, (children, now) => {
          syncChildren(children, now)
          table.delete(keyOf(poolApi))
        })
    )

    const onChange = (children: ReadonlyArray<ChildStatus>): Effect.Effect<void> => {
      for (const { state, worker } of children) if (state === "failed to boot") failing.add(worker)
      for (const { state, worker } of children) if (state === "ready") failing.delete(worker)
      return isStale.open
    }
    yield* Effect.forkScoped(Stream.runForEach(control.changes, onChange))
    yield* Effect.forkScoped(control.started.whenOpen(isStale.open))
    yield* Effect.timeoutOption(isStale.await, REPORT_SECONDS * 1000).pipe(
      Effect.zipRight(isStale.close),
      Effect.zipRight(publish),
      // A big pool's start is thousands of changes.
      Effect.zipRight(Effect.sleep("100 millis")),
      Effect.forever,
      Effect.forkScoped
    )
    return restarts
  })

const handlers = Effect.gen(function* () {
  const table = yield* (yield* poolProcess).statusTable
  const restarts = yield* publishPoolStatus(table)
  const find = (filter: WorkerFilter | null): Array<WorkerStatus> =>
    [...table].flatMap(([, status]) => matches(filter, status) || matches(filter, withOwnClass(status)) ? [status] : [])
  return {
    worker_status: (status) => {
      const known = table.get(keyOf(status))
      if (known === undefined && table.size() >= MAX_WORKERS) {
        return Effect.fail(new RpcError.Overloaded({ data: `the supervisors know ${MAX_WORKERS} workers already` }))
      }
      // A Perl worker's memory and CPU come from the supervisor of its host.
      return Effect.sync(() => table.set(keyOf(status), { mem: known?.mem, cpu: known?.cpu, ...status }))
    },
    worker_exit: (process) => Effect.sync(() => table.delete(keyOf(process))),
    get_workers_status: (filter) => Effect.sync(() => find(filter)),
    get_services_status: (filter) =>
      Effect.sync(() => Object.fromEntries([...byClass(find(filter))].map(([name, group]) => [name, totalsOf(group)]))),
    restart_workers: restarts.ofWorkers,
    restart_pool: restarts.ofPool
  } satisfies Worker.Handlers<typeof Registry>
})

export default Worker.layer(Registry, handlers).pipe(
  Layer.provide(
    BuiltInAuth.authorization(({ method }) => /\.worker_(status|exit)$/.test(method) ? "BKPR_SYSTEM" : "BKPR_ADMIN")
  )
)

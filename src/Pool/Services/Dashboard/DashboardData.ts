/** Gathers what the page shows, from the same services that `bkpr top`, `log` and `services` ask. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/Bus.js"
import { currentConnection } from "../../../Bus/Driver.js"
import { printable, shorten } from "../../../Bus/internal/SafeText.js"
import * as Client from "../../../Rpc/Client.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import type { CallError } from "../../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { LEVELS } from "../../../Worker/Logging/LogFormat.js"
import * as ProcessStartTime from "../../../Worker/Monitoring/ProcessStartTime.js"
import * as LogTailClient from "../LogTail/LogTailClient.js"
import type { LogEntry, LogQuery } from "../LogTail/LogTailContract.js"
import { signatureOf } from "../Registry/Client/MethodSignature.js"
import { countProcesses, type Methods, methodsOf, servicesOf } from "../Registry/Client/ServiceDiscovery.js"
import { rowOf, rowsOf } from "../Registry/Client/StatusRows.js"
import { keyOf, Registry, withOwnClass, type WorkerStatus } from "../Registry/RegistryContract.js"
import * as Api from "./ApiTypes.js"
import { ChartHistory } from "./ChartHistory.js"

const timeout = "5 seconds"

const CACHE_MILLIS = 1_000
const MAX_LISTED = 1_000
const MAX_MESSAGE = 8_000

/** Its failures are sentences for the page. */
export interface DashboardData {
  /** With the points of one worker, or for `""` of all, that are newer than `since`. */
  state(worker: string, since: number): Effect.Effect<Omit<Api.State, "readOnly">, never, Bus>
  log(query: LogQuery): Effect.Effect<Array<Api.Entry>, string, Bus>
  /** Null where no worker describes it. */
  methods(service: string): Effect.Effect<Array<Api.Method> | null, string, Bus>
}

const explain = (service: string, error: CallError): string => {
  if (error._tag === "MethodNotAvailable") return `No ${service} runs on this bus. Is a pool running?`
  if (error._tag === "NotAuthorized") {
    return `The ${service} refused the dashboard. Give its bus the auth_salt that the pools have.`
  }
  if (error._tag === "InvalidParams" && typeof error.data === "string") return `Wrong filter: ${error.data}.`
  return `The ${service} did not answer. ${error.message}`
}

const ask = <A>(service: string, call: Effect.Effect<A, CallError, Bus>): Effect.Effect<A, string, Bus> =>
  Effect.flatMap(currentConnection, ({ isOnline }) =>
    isOnline
      ? Effect.mapError(BuiltInAuth.withToken("BKPR_ADMIN")(call), (error) => explain(service, error))
      : Effect.fail("The dashboard has lost its bus, and is reconnecting."))

const printableLines = (text: string): string => text.replace(/[^\n\t]+/g, printable)

/** Escapes every string in it, since a page would hide control characters, and obey direction overrides. */
const printableStatus = (status: WorkerStatus): WorkerStatus =>
  JSON.parse(JSON.stringify(status, (_, value: unknown) => typeof value === "string" ? printable(value) : value))

/** A pool's own process is left out: most of its calls are the dashboard's. A mean would hide one worker's overload. */
const totalOf = (statuses: ReadonlyArray<WorkerStatus>): Api.Worker => {
  const workers = statuses.filter(({ _bkpr }) => _bkpr?.pool === undefined)
  const load = rowsOf(workers, false).reduce((most, row) => Math.max(most, row.load), 0)
  return { ...rowOf("", workers, []), load }
}

const liveServices = (statuses: ReadonlyArray<WorkerStatus>): Array<Api.Service> => {
  const byService = new Map<string, Array<WorkerStatus>>()
  for (const status of statuses) {
    for (const name of servicesOf(status)) if (!byService.get(name)?.push(status)) byService.set(name, [status])
  }
  return [...byService].filter(([name]) => !MethodName.isReserved(name)).map(([name, own]) => {
    const version = own.reduce((newest, { _bkpr }) => Math.max(newest, _bkpr?.startedAt ?? 0), 0)
    return { name, ...countProcesses(name, own), version }
  })
}

const fleetOf = (statuses: ReadonlyArray<WorkerStatus>): Api.Fleet => {
  const startedAt = new Map(statuses.map((status) => [keyOf(status), status._bkpr?.startedAt]))
  const states = new Map<string, string>(
    statuses.flatMap(({ _bkpr, host, pool }) =>
      _bkpr?.pool?.processes.map((each) => [`${host}:${pool}:${each.pid ?? each.class}`, each.state] as const) ?? []
    )
  )
  // Those that are down come first, so that the bound cuts only healthy ones.
  const rows = rowsOf(statuses, true).sort((a, b) => a.count - b.count)
  const pools = new Map<string, Api.Pool & { processes: Array<Api.Process> }>()
  for (const { host = "", pid = null, pool = "", ...row } of rows.slice(0, MAX_LISTED)) {
    const place = `${host}:${pool}`
    if (!pools.has(place)) pools.set(place, { host, name: pool, processes: [] })
    const key = `${place}:${pid ?? row.class}`
    const state = states.get(key) ?? "ready"
    pools.get(place)!.processes.push({ ...row, pid, state, startedAt: startedAt.get(key) ?? null })
  }
  return {
    workers: rowsOf(statuses, false),
    pools: [...pools.values()],
    services: liveServices(statuses),
    unlisted: Math.max(rows.length - MAX_LISTED, 0)
  }
}

const entryOf = ({ host, level, message, pid, pool, service, tstamp }: LogEntry): Api.Entry => ({
  at: tstamp * 1000,
  level: LEVELS[level - 1]!,
  service: printable(service),
  source: printable(`${host}:${pool}:${pid}`),
  message: printableLines(shorten(message.trimEnd(), MAX_MESSAGE))
})

const methodOf = (method: Methods[number]): Api.Method => ({
  ...method,
  description: method.description && printableLines(method.description),
  signature: printable(signatureOf(method))
})

export const make: Effect.Effect<DashboardData, never, Bus | Scope.Scope> = Effect.gen(function* () {
  const { settings } = yield* currentConnection
  const history = new ChartHistory()
  const fork = yield* FiberSet.makeRuntime<Bus>()
  const firstStart = ProcessStartTime.startedAt()
  const query = Effect.flatMap(Client.make(Registry), (registry) => registry.get_workers_status({}, { timeout }))
  const fetch = Effect.map(ask("supervisor", query), (found) => {
    const statuses = found.map((status) => printableStatus(withOwnClass(status)))
    return { statuses, fleet: fleetOf(statuses) }
  })

  // However many pages are open, the supervisors are asked once a second at most. A page that leaves cancels nothing.
  let [latest, latestAt] = [fetch, -Infinity]
  const current = Effect.suspend(() => {
    if (performance.now() - latestAt < CACHE_MILLIS) return latest
    latestAt = performance.now()
    return latest = fork(Effect.interruptible(fetch))
  })

  const record = Effect.map(current, ({ fleet, statuses }) =>
    history.add(Math.ceil(performance.now()), [totalOf(statuses), ...fleet.workers]))
  const round = Effect.all([Effect.ignore(record), Effect.sleep(Api.POINT_MILLIS)], { concurrency: 2 })
  yield* Effect.forkScoped(Effect.interruptible(Effect.forever(round)))

  return {
    state: (worker, since) =>
      Effect.map(Effect.either(current), (found) => {
        const start = ProcessStartTime.startedAt()
        const now = start + Math.ceil(performance.now())
        // A `since` in the future is from before the clock was set back.
        const points = history.since(worker, since > now ? 0 : since - start)
        return {
          bus: settings.id,
          now,
          clockStep: start - firstStart,
          fleet: Either.isRight(found) ? found.right.fleet : null,
          problem: Either.isLeft(found) ? printable(found.left) : null,
          history: points.map((point) => ({ ...point, at: start + point.at }))
        }
      }),
    log: (filter) =>
      Effect.map(ask("log tail", LogTailClient.tail(filter, Api.MAX_ENTRIES, timeout)), (all) => all.map(entryOf)),
    methods: (service) =>
      Effect.flatMap(current, ({ statuses }) => methodsOf(service, statuses, "3 seconds")).pipe(
        Effect.map((methods) => methods && methods.map(methodOf))
      )
  }
})

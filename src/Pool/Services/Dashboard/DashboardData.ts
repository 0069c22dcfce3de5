/** What the page shows, from the services that `bkpr top`, `log` and `services` ask. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/BusService.js"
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
import { methodsOf, servicesOf } from "../Registry/Client/ServiceDiscovery.js"
import { rowOf, rowsOf } from "../Registry/Client/StatusRows.js"
import { keyOf, Registry, servedBy, withOwnClass, type WorkerStatus } from "../Registry/RegistryContract.js"
import * as Api from "./ApiTypes.js"
import { ChartHistory } from "./ChartHistory.js"

const timeout = "5 seconds"

const LOOK_MILLIS = 1_000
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

const explain = (service: string, error: CallError): string =>
  error._tag === "MethodNotAvailable"
    ? `No ${service} runs on this bus. Is a pool running?`
    : error._tag === "NotAuthorized"
    ? `The ${service} refused the dashboard. Give its bus the auth_salt that the pools have.`
    : error._tag === "InvalidParams" && typeof error.data === "string"
    ? `Wrong filter: ${error.data}.`
    : `The ${service} did not answer. ${error.message}`

const ask = <A>(service: string, call: Effect.Effect<A, CallError, Bus>): Effect.Effect<A, string, Bus> =>
  Effect.flatMap(currentConnection, ({ isOnline }) =>
    isOnline
      ? Effect.mapError(BuiltInAuth.withToken("BKPR_ADMIN")(call), (error) => explain(service, error))
      : Effect.fail("The dashboard has lost its bus, and is reconnecting."))

const printableLines = (text: string): string => text.replace(/[^\n\t]+/g, printable)

/** A page would hide control characters, and obey direction overrides. */
const shown = ({ _bkpr, ...status }: WorkerStatus): WorkerStatus => ({
  ...status,
  class: printable(status.class),
  host: printable(status.host),
  pool: printable(status.pool),
  queue: status.queue.map(printable),
  _bkpr: _bkpr && {
    ..._bkpr,
    services: _bkpr.services.map(printable),
    pool: _bkpr.pool && {
      ..._bkpr.pool,
      processes: _bkpr.pool.processes.map((each) => ({
        ...each,
        class: printable(each.class),
        state: printable(each.state),
        error: each.error && printable(each.error)
      }))
    }
  }
})

/** A pool's own process is left out: most of its calls are the dashboard's. A mean would hide one worker's overload. */
const totalOf = (statuses: ReadonlyArray<WorkerStatus>): Api.Worker => {
  const workers = statuses.filter(({ _bkpr }) => _bkpr?.pool === undefined)
  return {
    ...rowOf("", workers, []),
    load: rowsOf(workers, false).reduce((most, { load }) => Math.max(most, load), 0)
  }
}

const fleetOf = (statuses: ReadonlyArray<WorkerStatus>): Api.Fleet => {
  const startedAt = new Map(statuses.map((status) => [keyOf(status), status._bkpr?.startedAt]))
  const states = new Map<string, string>(
    statuses.flatMap(({ _bkpr, host, pool }) =>
      _bkpr?.pool?.processes.map((each) => [`${host}:${pool}:${each.pid ?? each.class}`, each.state] as const) ?? []
    )
  )
  const rows = rowsOf(statuses, true)
  const pools = new Map<string, Api.Pool & { processes: Array<Api.Process> }>()
  // Those in trouble are listed first, so that the bound cuts only healthy ones.
  for (
    const { host = "", pid = null, pool = "", ...row } of rows.sort((a, b) => a.count - b.count).slice(0, MAX_LISTED)
  ) {
    const place = `${host}:${pool}`
    if (!pools.has(place)) pools.set(place, { host, name: pool, processes: [] })
    const key = `${place}:${pid ?? row.class}`
    const state = states.get(key) ?? "ready"
    pools.get(place)!.processes.push({ ...row, pid, state, startedAt: startedAt.get(key) ?? null })
  }
  const services = new Map<string, Api.Service>()
  for (const status of statuses) {
    for (const name of servicesOf(status).filter((name) => !MethodName.isReserved(name))) {
      const { listeners = 0, version = 0, workers = 0 } = services.get(name) ?? {}
      const takesCalls = servedBy(status).includes(name)
      services.set(name, {
        name,
        workers: workers + Number(takesCalls),
        listeners: listeners + Number(!takesCalls),
        version: Math.max(version, status._bkpr?.startedAt ?? 0)
      })
    }
  }
  return {
    workers: rowsOf(statuses, false),
    pools: [...pools.values()],
    services: [...services.values()],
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

export const make: Effect.Effect<DashboardData, never, Bus | Scope.Scope> = Effect.gen(function* () {
  const { settings } = yield* currentConnection
  const history = new ChartHistory()
  const scope = yield* Effect.scope
  const firstStart = ProcessStartTime.startedAt()
  const lookAnew = ask(
    "supervisor",
    Effect.flatMap(Client.make(Registry), (supervisor) => supervisor.get_workers_status({}, { timeout }))
  ).pipe(Effect.map((found) => {
    const statuses = found.map((status) => shown(withOwnClass(status)))
    return { statuses, fleet: fleetOf(statuses) }
  }))

  // However many pages are open, the supervisors are asked once a second at most. No page's leaving may cancel it.
  let latest: { readonly at: number, readonly fiber: Fiber.Fiber<Effect.Effect.Success<typeof lookAnew>, string> }
  const look = Effect.gen(function* () {
    const at = performance.now()
    if (latest === undefined || at - latest.at >= LOOK_MILLIS) {
      latest = { at, fiber: yield* Effect.forkIn(Effect.interruptible(lookAnew), scope) }
    }
    return latest.fiber
  }).pipe((yield* Effect.makeSemaphore(1)).withPermits(1), Effect.uninterruptible, Effect.flatMap(Effect.fromFiber))

  const record = Effect.map(
    look,
    ({ fleet, statuses }) => history.add(Math.ceil(performance.now()), [totalOf(statuses), ...fleet.workers])
  )
  const round = Effect.all([Effect.ignore(record), Effect.sleep(Api.POINT_MILLIS)], { concurrency: 2 })
  yield* Effect.forkScoped(Effect.interruptible(Effect.forever(round)))

  return {
    state: (worker, since) =>
      Effect.map(Effect.either(look), (found) => {
        const start = ProcessStartTime.startedAt()
        const now = start + Math.ceil(performance.now())
        // A time that is still to come was read before the clock was set back.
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
    log: (query) =>
      Effect.map(ask("log tail", LogTailClient.tail(query, Api.MAX_ENTRIES, timeout)), (entries) => entries.map(entryOf)),
    methods: (service) =>
      Effect.flatMap(look, ({ statuses }) => methodsOf(service, statuses, "3 seconds")).pipe(
        Effect.map((methods) =>
          methods && methods.map((method) => ({
            ...method,
            description: method.description && printableLines(method.description),
            signature: printable(signatureOf(method))
          }))
        )
      )
  }
})

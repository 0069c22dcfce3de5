/** What the page shows, from the services that `bkpr top`, `log` and `services` ask. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { Bus } from "../../../Bus/BusService.js"
import * as MqttBus from "../../../Bus/MqttBus.js"
import { printable, shorten } from "../../../Bus/Text.js"
import * as Client from "../../../Rpc/Client.js"
import * as Names from "../../../Rpc/Names.js"
import type { CallError } from "../../../Rpc/RpcError.js"
import * as Builtin from "../../../Worker/Builtin.js"
import { LEVELS } from "../../../Worker/LogFormat.js"
import { keyOf, type LogEntry, type LogQuery, LogTail, type Status, Supervisor } from "../Contracts.js"
import { methodsOf, servicesOf } from "../Discovery.js"
import { rowOf, rowsOf } from "../Rows.js"
import { signatureOf } from "../Signature.js"
import * as Api from "./Api.js"
import { History } from "./History.js"

const timeout = "5 seconds"

const MAX_LISTED = 1_000
const MAX_MESSAGE = 8_000

/** Its failures are sentences for the page. */
export interface Monitor {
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
  Effect.flatMap(MqttBus.connection, ({ isOnline }) =>
    isOnline
      ? Effect.mapError(Builtin.withToken("BKPR_ADMIN")(call), (error) => explain(service, error))
      : Effect.fail("The dashboard has lost its bus, and is reconnecting."))

/** A pool's own process is left out: most of its calls are the dashboard's. A mean would hide one worker's overload. */
const totalOf = (statuses: ReadonlyArray<Status>): Api.Worker => {
  const workers = statuses.filter(({ _bkpr }) => _bkpr?.pool === undefined)
  return {
    ...rowOf("", workers, []),
    load: rowsOf(workers, false).reduce((most, { load }) => Math.max(most, load), 0)
  }
}

const fleetOf = (statuses: ReadonlyArray<Status>): Api.Fleet => {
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
    for (const name of servicesOf(status).filter((name) => !Names.isReserved(name))) {
      const { version = 0, workers = 0 } = services.get(name) ?? {}
      services.set(name, { name, workers: workers + 1, version: Math.max(version, status._bkpr?.startedAt ?? 0) })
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
  message: shorten(message.trimEnd(), MAX_MESSAGE).replace(/[^\n\t]+/g, printable)
})

export const make: Effect.Effect<Monitor, never, Bus | Scope.Scope> = Effect.gen(function* () {
  const { settings } = yield* MqttBus.connection
  const history = new History()
  // However many pages are open, the supervisors are asked once a second at most. No page's leaving may cancel it.
  const look = yield* ask(
    "supervisor",
    Effect.flatMap(Client.make(Supervisor), (supervisor) => supervisor.get_workers_status({}, { timeout }))
  ).pipe(
    Effect.map((statuses) => ({ statuses, fleet: fleetOf(statuses) })),
    Effect.interruptible,
    Effect.forkIn(yield* Effect.scope),
    Effect.cachedWithTTL("1 second"),
    Effect.map((started) => Effect.flatMap(Effect.uninterruptible(started), Effect.fromFiber))
  )
  const record = Effect.zipWith(
    look,
    Clock.currentTimeMillis,
    ({ fleet, statuses }, at) => history.add(at, [totalOf(statuses), ...fleet.workers])
  )
  yield* Effect.forkScoped(
    Effect.interruptible(Effect.repeat(Effect.ignore(record), Schedule.fixed(Api.POINT_MILLIS)))
  )

  return {
    state: (worker, since) =>
      Effect.zipWith(Effect.either(look), Clock.currentTimeMillis, (found, now) => ({
        bus: settings.id,
        now,
        fleet: Either.isRight(found) ? found.right.fleet : null,
        problem: Either.isLeft(found) ? found.left : null,
        history: history.since(worker, since)
      })),
    log: (query) =>
      ask(
        "log tail",
        Effect.flatMap(Client.make(LogTail), ({ tail }) => tail({ ...query, count: Api.MAX_ENTRIES }, { timeout }))
      ).pipe(
        Effect.map((entries) => entries.map(entryOf))
      ),
    methods: (service) =>
      Effect.flatMap(look, ({ statuses }) => methodsOf(service, statuses, "3 seconds")).pipe(
        Effect.map((methods) => methods && methods.map((method) => ({ ...method, signature: signatureOf(method) })))
      )
  }
})

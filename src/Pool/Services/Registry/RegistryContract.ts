/**
 * The contracts of the worker registry (`_bkpr.supervisor` on the wire), and of each worker's `_bkpr.worker.ID`.
 * Fields named `_bkpr` are ours, and Perl passes them on.
 */
import * as Schema from "effect/Schema"
import * as Method from "../../../Rpc/Method.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { addition, maybe, Name, Numeric, Rate, Text } from "../internal/PerlSchemas.js"

/** The buckets that are not empty: their lower and upper bounds in seconds, and how many handlers ended in each. */
const Latency = Schema.Array(Schema.Tuple(Schema.Number, Schema.Number, Schema.Number))
export type Latency = typeof Latency.Type

/** A remote restart, for the tool that asked for it under that id. */
const RestartProgress = Schema.Struct({
  id: Schema.String,
  isOver: Schema.Boolean,
  steps: Schema.Array(Schema.String),
  /** How many steps there have been, of which `steps` has the latest. */
  done: Schema.Number,
  error: Schema.optional(Schema.String)
})
export type RestartProgress = typeof RestartProgress.Type

/** What a pool's own process reports about the pool. */
const PoolState = Schema.Struct({
  processes: Schema.Array(Schema.Struct({
    class: Schema.String,
    pid: Schema.optional(Schema.Number),
    state: Schema.String,
    restarts: Schema.Number,
    error: Schema.optional(Schema.String)
  })),
  /** The classes with a process that is starting, and likely to boot. */
  starting: Schema.Array(Schema.String),
  restarts: Schema.Array(RestartProgress)
})
export type PoolState = typeof PoolState.Type

const ProcessId = Schema.Struct({ host: Name, pool: Name, pid: Numeric })
export type ProcessId = typeof ProcessId.Type

export const keyOf = ({ host, pid, pool }: ProcessId): string => `${host}:${pool}:${pid}`

export const WorkerStatus = Schema.Struct({
  class: Name,
  ...ProcessId.fields,
  cps: Rate,
  nps: Rate,
  err: Rate,
  load: Rate,
  /** KiB. */
  mem: maybe(Numeric),
  cpu: maybe(Numeric),
  queue: Schema.optionalWith(Schema.Array(Name), { nullable: true, default: () => [] }),
  _bkpr: addition(Schema.Struct({
    /** Milliseconds since the epoch. */
    startedAt: Schema.Number,
    latency: Latency,
    /** Every service that it has a handler of, also where that is only for notifications. */
    services: Schema.Array(Schema.String),
    /** The service that describes them, as `_bkpr.worker.ID`. */
    id: Schema.optional(Schema.String),
    /** Whether it answers probes, and that service's `check`. */
    probes: Schema.optional(Schema.Boolean),
    /** How many statuses it has sent. */
    reports: Schema.optional(Schema.Number),
    /** What our tools call it, where `class` is for Perl's. */
    class: Schema.optional(Name),
    pool: Schema.optional(PoolState)
  }))
}).annotations({ parseOptions: { onExcessProperty: "preserve" } })
export type WorkerStatus = typeof WorkerStatus.Type

/** The class of a pool's own process on the wire. Perl's supervisor sends TERM to any other of its host and pool. */
export const SUPERVISOR_CLASS = "Beekeeper::Service::Supervisor::Worker"

/** Perl's sinkhole lists the services that it stands in for as its own. */
const PERL_SINKHOLE = "Beekeeper::Service::Sinkhole::Worker"

/** The services whose calls it serves. */
export const servedBy = (status: WorkerStatus): ReadonlyArray<string> =>
  status.class === PERL_SINKHOLE ? [] : status.queue

/** With the class that our tools show and match. */
export const withOwnClass = (status: WorkerStatus): WorkerStatus =>
  status._bkpr?.class === undefined ? status : { ...status, class: status._bkpr.class }

const WorkerFilter = Schema.Struct({ host: maybe(Text), pool: maybe(Text), class: maybe(Text) })
export type WorkerFilter = typeof WorkerFilter.Type

/** As in Perl, an empty filter matches everything. */
export const matches = (filter: WorkerFilter | null, found: WorkerFilter): boolean =>
  (["host", "pool", "class"] as const).every((field) => !filter?.[field] || filter[field] === found[field])

const RestartRequest = Schema.Struct({
  ...WorkerFilter.fields,
  delay: maybe(Numeric.pipe(Schema.between(0, 86_400))),
  _bkpr: addition(Schema.Struct({ id: Name }))
})
export type RestartRequest = typeof RestartRequest.Type

const Totals = Schema.Struct({ count: Numeric, cps: Rate, nps: Rate, err: Rate, mem: Rate, cpu: Rate, load: Rate })
export type Totals = typeof Totals.Type

export const Registry = BuiltInAuth.service("supervisor", {
  worker_status: Method.call({ params: WorkerStatus }),
  worker_exit: Method.call({ params: Schema.Struct({ class: maybe(Name), ...ProcessId.fields }) }),
  get_workers_status: Method.call({
    params: Schema.NullOr(WorkerFilter),
    result: Schema.Array(WorkerStatus),
    idempotent: true
  }),
  get_services_status: Method.call({
    params: Schema.NullOr(WorkerFilter),
    result: Schema.Record({ key: Schema.String, value: Totals })
  }),
  restart_workers: Method.notification({ params: Schema.NullOr(RestartRequest) }),
  restart_pool: Method.notification({ params: Schema.NullOr(RestartRequest) })
})

/** A service's methods, with the JSON Schema of what goes over the wire. */
export const Description = Schema.Struct({
  name: Schema.String,
  methods: Schema.Array(Schema.Struct({
    name: Schema.String,
    kind: Schema.String,
    description: Schema.optional(Schema.String),
    idempotent: Schema.Boolean,
    params: Schema.optional(Schema.Unknown),
    result: Schema.optional(Schema.Unknown),
    error: Schema.optional(Schema.Unknown)
  }))
})
export type Description = typeof Description.Type

const describe = Method.call({ params: Schema.Struct({ service: Schema.String }), result: Description })

/** The result is the services whose requests the broker does not bring to this process. */
const check = Method.call({
  params: Schema.Struct({ foreign: Schema.Array(Schema.String) }),
  result: Schema.Array(Schema.String)
})

/** Each worker process serves this under an id of its own. */
export const discovery = (
  id: string
): { readonly name: string, readonly methods: { readonly describe: typeof describe, readonly check: typeof check } } =>
  BuiltInAuth.service(`worker.${id}`, { describe, check })

/** Reads and checks pool.config.json, and finds the bus and the brokers of a pool. */
import * as Effect from "effect/Effect"
import * as Record from "effect/Record"
import { dirname } from "node:path"
import * as BrokerConfig from "../../Bus/Config/BrokerConfig.js"
import * as BusConfig from "../../Bus/Config/BusConfig.js"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import * as DidYouMean from "../../Bus/Config/DidYouMean.js"
import * as Json from "../../Bus/Config/RelaxedJson.js"
import * as Setting from "../../Bus/Config/Setting.js"
import { type Level, LEVELS, parseLevel } from "../../Worker/Logging/LogFormat.js"
import * as BuiltInNames from "./BuiltInNames.js"
import * as BuiltInSettings from "./BuiltInSettings.js"

const level: Setting.Reader<Level> = (value) =>
  Setting.text(value).pipe(
    Effect.map(parseLevel),
    Effect.filterOrFail(
      (found) => found !== undefined,
      () => Json.expected(value, `1 to 9, or one of ${LEVELS.join(", ")}`)
    )
  )

const SIZE = /^(\d{1,6}(?:\.\d+)?) ?(?:([MG])(?:i?B)?)?$/i

const mebibytes: Setting.Reader<number> = (value) =>
  Effect.map(Setting.matching(SIZE, "a number of MiB, or a size such as \"512M\" or \"2G\"")(value), (text) => {
    const [, amount, unit] = SIZE.exec(text)!
    return Number(amount) * (unit?.toUpperCase() === "G" ? 1024 : 1)
  })

/** A pool may state these for all of its workers. */
export const sharedSettings = {
  concurrency: {
    read: Setting.integer(1, 65_535),
    help: "How many requests one process handles at once; 64 unless the worker's code says otherwise."
  },
  debug: {
    read: Setting.flag,
    default: false,
    help: "Log at the debug level, and send callers the details of a crash."
  },
  log_level: {
    read: level,
    help: "The least severe level to log, by name or as 1 (fatal) to 9 (trace). Default: info."
  },
  grace_period: {
    read: Setting.seconds(0),
    default: 30,
    help: "Seconds that a stopping process has to finish its work."
  },
  boot_timeout: { read: Setting.seconds(0.1), default: 60, help: "Seconds that a new process has to become ready." },
  hang_timeout: {
    read: Setting.seconds(0),
    default: 60,
    help: "Replace a process whose event loop stands still for this many seconds; 0 never does."
  },
  max_memory: {
    read: mebibytes,
    default: 0,
    help: "Replace a process whose resident memory passes this many MiB (or \"512M\", \"2G\"); 0 never does."
  }
} satisfies Setting.Table

export const workerSettings = {
  module: {
    read: Setting.matching(/^[^\0]+$/, "a path or a package"),
    help: "A .ts or .js file, relative to this file, or a package. Default: the worker's name."
  },
  worker_count: {
    read: Setting.integer(0, 1000),
    default: 1,
    aliases: ["workers_count"],
    help: "How many processes to run."
  },
  log_file: {
    read: Setting.path,
    help: "Where the worker's log goes. Default: a file of its own in the pool's log folder."
  },
  ...sharedSettings
} satisfies Setting.Table

/** A built-in's keys are checked here, and reach it as a worker's own settings do. */
const worker: Setting.Reader<Setting.Section<typeof workerSettings>> = (value) =>
  Effect.gen(function* () {
    const { values } = yield* Setting.section({ module: workerSettings.module }, "skipped")(value)
    const module = values.module ?? value.key!
    const keys = BuiltInSettings.of(module)
    if (keys === undefined) return yield* Setting.section(workerSettings, "kept")(value)
    // A file that was written for Perl may hold keys that only Perl's class reads.
    const all = yield* Setting.section({ ...keys, ...workerSettings }, module.includes("::") ? "kept" : "refused")(
      value
    )
    const given: Record<string, unknown> = all.given
    const own = { ...all.own, ...Record.filter(given, (_, key) => key in keys) }
    return { ...yield* Setting.section(workerSettings, "skipped")(value), own }
  })

export const settings = {
  pool_id: { read: Setting.id, required: true, aliases: ["pool-id"], help: "The name of the pool." },
  bus_id: { read: Setting.id, aliases: ["bus-id"], help: "The bus that its workers serve. Default: the default bus." },
  description: { read: Setting.text, help: "For the reader." },
  use_toybroker: { read: Setting.flag, default: false, help: "Run the embedded broker in this pool." },
  log_file: {
    read: Setting.path,
    help: "Where the pool's own messages go. Default: pool.log in the pool's log folder."
  },
  metrics_port: {
    read: Setting.integer(0, 65_535),
    help: "Serve /metrics and /health on this port; 0 takes a free one."
  },
  metrics_addr: { read: Setting.address, default: "127.0.0.1", help: "The address to serve them on." },
  workers: {
    read: Setting.map(worker),
    required: true,
    help: "The settings of each worker, by name."
  },
  ...sharedSettings
} satisfies Setting.Table

export type WorkerSpec = Setting.Values<typeof workerSettings> & {
  readonly name: string
  /** The worker's own settings, over those of its pool. */
  readonly own: Readonly<Record<string, unknown>>
}

export type Pool = Omit<Setting.Values<typeof settings>, "workers"> & { readonly workers: ReadonlyArray<WorkerSpec> }

const decode = (entry: Json.Value): Effect.Effect<Pool, ConfigFileError> =>
  Effect.gen(function* () {
    const pool = yield* Setting.section(settings, "kept")(entry)
    const misplaced = ["module", "worker_count", "workers_count"].find((key) => key in pool.own)
    if (misplaced) return yield* Json.error(entry, `"${misplaced}" belongs to a worker, inside "workers"`)
    const shared = Object.fromEntries(Object.entries(pool.given).filter(([key]) => key in sharedSettings))
    const workers = Object.entries(pool.values.workers).map(([name, { given, own, values }]): WorkerSpec =>
      Object.assign({ name, own: { ...pool.own, ...own } }, values, shared, given)
    )
    return { ...pool.values, workers }
  })

const open = Effect.fnUntraced(function* (configDir: string | undefined) {
  const { entries, file } = yield* ConfigFile.read(configDir, "pool")
  return { file, byId: yield* ConfigFile.index(entries, settings, "pool_id") }
})

/** Every pool of the file. */
export const load = (configDir?: string): Effect.Effect<
  { readonly file: string, readonly pools: ReadonlyArray<Pool> },
  ConfigFileError
> =>
  Effect.flatMap(
    open(configDir),
    ({ byId, file }) => Effect.map(Effect.forEach(byId.values(), decode), (pools) => ({ file, pools }))
  )

export interface Choice {
  readonly configDir?: string | undefined
  readonly poolId?: string | undefined
}

/** The named pool, or else the only one. None of its settings is read yet. */
export const find = ({ configDir, poolId }: Choice): Effect.Effect<
  { readonly file: string, readonly id: string, readonly entry: Json.Value },
  ConfigFileError
> =>
  Effect.gen(function* () {
    const { byId, file } = yield* open(configDir)
    const ids = [...byId.keys()]
    const id = poolId ?? (ids.length === 1 ? ids[0] : undefined)
    const entry = id === undefined ? undefined : byId.get(id)
    if (id !== undefined && entry !== undefined) return { file, id, entry }
    const problem = id === undefined
      ? `has several pools; name one with --pool: ${ids.join(", ")}`
      : `has no pool ${JSON.stringify(id)}; ${DidYouMean.advice(id, ids)}`
    return yield* new ConfigFileError({ file, message: `${file} ${problem}` })
  })

/** All that the config files say about one pool. */
export interface PoolConfig {
  readonly folder: string
  readonly pool: Pool
  readonly bus: BusConfig.Bus
  /** Empty without `use_toybroker`. */
  readonly brokers: ReadonlyArray<BrokerConfig.BrokerSpec>
}

export const select = (choice: Choice): Effect.Effect<PoolConfig, ConfigFileError> =>
  Effect.gen(function* () {
    const { entry, file } = yield* find(choice)
    const folder = dirname(file)
    const pool = yield* decode(entry)
    const bus = yield* BusConfig.select({ configDir: folder, busId: pool.bus_id })
    if (!pool.use_toybroker) return { folder, pool, bus, brokers: [] }
    const brokers = ConfigFile.exists(folder, "broker")
      ? (yield* BrokerConfig.load(folder)).brokers
      : [yield* BrokerConfig.forBus(bus)]
    return { folder, pool, bus, brokers }
  })

/** Every pool of a folder, and none where it has no pool.config.json. */
export const selectAll = (configDir: string): Effect.Effect<ReadonlyArray<PoolConfig>, ConfigFileError> =>
  Effect.gen(function* () {
    const { pools = [] } = ConfigFile.exists(configDir, "pool") ? yield* load(configDir) : {}
    return yield* Effect.forEach(pools, ({ pool_id }) => select({ configDir, poolId: pool_id }))
  })

export const moduleOf = ({ module, name }: WorkerSpec): string => module ?? name

/** Undefined for a user's worker. */
export const builtInOf = (worker: WorkerSpec): BuiltInNames.Name | undefined => BuiltInNames.find(moduleOf(worker))

/** The workers that get processes of their own. */
export const childWorkers = ({ pool }: PoolConfig): ReadonlyArray<WorkerSpec> =>
  pool.workers.filter((worker) => worker.worker_count > 0 && !BuiltInNames.runsInPool(builtInOf(worker)))

export interface InPoolService {
  readonly name: BuiltInNames.InPool
  /** Undefined where the config does not name it. */
  readonly spec: WorkerSpec | undefined
}

/** The built-in services that run in the pool's own process: all that a `worker_count` of 0 has not turned off. */
export const inPoolServices = ({ pool }: PoolConfig): ReadonlyArray<InPoolService> =>
  BuiltInNames.IN_POOL
    .map((name) => ({ name, spec: pool.workers.find((worker) => builtInOf(worker) === name) }))
    .filter(({ spec }) => spec?.worker_count !== 0)

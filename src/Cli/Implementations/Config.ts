/** `bkpr config`: prints what the config files resolve to, or the keys that they may hold. */
import * as Console from "effect/Console"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Record from "effect/Record"
import { join } from "node:path"
import * as BrokerConfig from "../../Bus/Config/BrokerConfig.js"
import * as BusConfig from "../../Bus/Config/BusConfig.js"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import type { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import type * as Setting from "../../Bus/Config/Setting.js"
import { printable } from "../../Bus/internal/SafeText.js"
import { KEEP_ALIVE_SECONDS } from "../../Bus/Mqtt/MqttSettings.js"
import * as BuiltInSettings from "../../Pool/Config/BuiltInSettings.js"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"

const HIDDEN = "<hidden>"

const seconds = (duration: Duration.DurationInput | undefined): number | undefined =>
  duration === undefined ? undefined : Duration.toSeconds(duration)

/** A token may sit in the query as well as in the password. All that comes before an `@` may be a login. */
const showUrl = ({ host, password, pathname, protocol, search, username }: URL): string =>
  `${pathname}${search}`.includes("@")
    ? `${protocol}//${HIDDEN}`
    : `${protocol}//${username || password ? `${HIDDEN}@` : ""}${host}${pathname}${search && `?${HIDDEN}`}`

const showBus = (bus: BusConfig.Bus): object => ({
  bus_role: bus.role,
  default: bus.isDefault,
  url: BusConfig.urls(bus).map(showUrl),
  username: bus.username,
  password: bus.password && HIDDEN,
  tls: bus.tls && {
    own_ca: bus.tls.ca !== undefined,
    client_certificate: bus.tls.cert !== undefined,
    server_name: bus.tls.serverName,
    verify: bus.tls.verify
  },
  timeout: seconds(bus.timeout),
  keep_alive: seconds(bus.keepAlive) ?? KEEP_ALIVE_SECONDS,
  ordered_acks: bus.orderedAcks,
  auth_salt: bus.authSalt && HIDDEN,
  forward_to: bus.forwardTo
})

const showWorker = ({ name, own, ...known }: PoolConfig.WorkerSpec): object => {
  const keys = BuiltInSettings.of(known.module ?? name) ?? {}
  // Nothing tells which settings of a user's worker are secret.
  const isOpen = (key: string): boolean => Object.hasOwn(keys, key) && !keys[key]!.isSecret
  return { ...known, ...Record.map(own, (value, key) => typeof value === "boolean" || isOpen(key) ? value : HIDDEN) }
}

const showPool = ({ bus, pool }: PoolConfig.PoolConfig): object => ({
  description: pool.description,
  bus_id: bus.id,
  use_toybroker: pool.use_toybroker,
  log_file: pool.log_file,
  metrics_addr: pool.metrics_port === undefined ? undefined : pool.metrics_addr,
  metrics_port: pool.metrics_port,
  workers: Record.fromIterableWith(pool.workers, (worker) => [worker.name, showWorker(worker)])
})

const showBroker = ({ limits, listeners }: BrokerConfig.BrokerSpec): object => ({
  max_packet_size: limits?.maxPacketSize,
  listeners: listeners.map(({ host, origins, port, protocol, tls, users }) => ({
    listen_addr: host,
    listen_port: port,
    protocol,
    tls: tls !== undefined,
    origins,
    users: users && Record.map(users, (user) => ({ ...user, password: HIDDEN }))
  }))
})

const resolve = (choice: PoolConfig.Choice): Effect.Effect<object, ConfigFileError> =>
  Effect.gen(function* () {
    const folder = yield* ConfigFile.folder(choice.configDir, "bus")
    const has = (kind: ConfigFile.Kind): boolean => ConfigFile.exists(folder, kind)
    const all = choice.poolId === undefined
    const pools = all
      ? yield* PoolConfig.selectAll(folder)
      : [yield* PoolConfig.select({ ...choice, configDir: folder })]
    const onlyBroker = has("broker") && !has("bus")
    const buses = all && !onlyBroker ? (yield* BusConfig.load(folder)).buses : pools.map(({ bus }) => bus)
    const brokers = all && has("broker")
      ? (yield* BrokerConfig.load(folder)).brokers
      : pools.flatMap(({ brokers, pool }) =>
        brokers.map((plan) => has("broker") ? plan : { ...plan, name: pool.pool_id })
      )
    return {
      files: Record.keys(ConfigFile.NAMES).filter(has).map((kind) => join(folder, ConfigFile.NAMES[kind])),
      buses: Record.fromIterableWith(buses, (bus) => [bus.id, showBus(bus)]),
      pools: Record.fromIterableWith(pools, (config) => [config.pool.pool_id, showPool(config)]),
      brokers: Record.fromIterableWith(brokers, (plan) => [plan.name, showBroker(plan)])
    }
  })

const describe = (table: Setting.Table): Record<string, string> =>
  Record.map(
    table,
    (setting) =>
      setting.help
      + (setting.required ? " Required." : "default" in setting ? ` Default: ${String(setting.default)}.` : "")
  )

export const keys: object = {
  [ConfigFile.NAMES.bus]: describe(BusConfig.settings),
  [ConfigFile.NAMES.pool]: {
    ...describe(PoolConfig.settings),
    "each worker": describe(PoolConfig.workerSettings),
    ...Record.mapEntries(BuiltInSettings.tables, (table, name) => [`the ${name}`, describe(table)])
  },
  [ConfigFile.NAMES.broker]: { ...describe(BrokerConfig.settings), "each user": describe(BrokerConfig.userSettings) }
}

const word = (value: unknown): string => printable(String(value))

/** An indented outline, without what is unset or empty. */
export const outline = (report: object): ReadonlyArray<string> =>
  Object.entries(report).flatMap(([key, value]: [string, unknown]) => {
    if (value === undefined) return []
    const label = Array.isArray(report) ? `${Number(key) + 1}:` : `${word(key)}:`
    if (!Predicate.isObject(value)) return [`${label} ${word(value)}`]
    if (Array.isArray(value) && !value.some(Predicate.isObject))
      return [`${label} ${value.map(word).join(", ") || "none"}`]
    const lines = outline(value)
    return lines.length === 0 ? [] : [label, ...lines.map((line) => `  ${line}`)]
  })

export const run = (flags: PoolConfig.Choice & Record<"json" | "keys", boolean>): Effect.Effect<void, Error> =>
  Effect.flatMap(flags.keys ? Effect.succeed(keys) : resolve(flags), (report) =>
    Console.log(flags.json ? JSON.stringify(report, null, 2) : outline(report).join("\n")))

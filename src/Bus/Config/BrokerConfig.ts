/** Reads toybroker.config.json, which describes the embedded brokers and their listeners. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { unescape } from "node:querystring"
import type { Listener } from "../Broker/BrokerOptions.js"
import * as BusConfig from "./BusConfig.js"
import * as ConfigFile from "./ConfigFile.js"
import { ConfigFileError } from "./ConfigFileError.js"
import * as Json from "./RelaxedJson.js"
import * as Setting from "./Setting.js"

const filters = Setting.list(Setting.matching(
  /^(?!$)(?:(?:\+|[^+#/\0]*)\/)*(?:[+#]|[^+#/\0]*)$/,
  "topic filters, where + stands for a whole level and # comes last"
))

export const userSettings = {
  password: { read: Setting.secret, required: true, aliases: ["pass"], help: "The user's password." },
  read: { read: filters, help: "The topic filters that the user may subscribe within. Default: all." },
  write: { read: filters, help: "The topic filters that the user may publish to. Default: all." }
} satisfies Setting.Table

const user: Setting.Reader<Setting.Values<typeof userSettings>> = (value) =>
  Effect.map(Setting.section(userSettings, "refused")(value), ({ values }) => values)

export const settings = {
  broker: {
    read: Setting.id,
    default: "default",
    help: "Listeners with one name here are one broker; those with another share nothing with it."
  },
  description: { read: Setting.text, help: "For the reader." },
  listen_addr: { read: Setting.address, default: "127.0.0.1", help: "The address to listen on." },
  listen_port: { read: Setting.integer(0, 65_535), default: 1883, help: "The port; 0 takes a free one." },
  protocol: {
    read: Setting.oneOf("mqtt", "ws"),
    default: "mqtt",
    help: "MQTT over TCP (mqtt) or over WebSocket (ws)."
  },
  origins: { read: Setting.list(Setting.text), help: "For ws: the origins of the web pages that may connect." },
  tls_cert_file: { read: ConfigFile.pemPath, help: "The server's certificate. It turns TLS on." },
  tls_key_file: { read: ConfigFile.pemPath, help: "The key of the certificate." },
  tls_ca_file: { read: ConfigFile.pemPath, help: "Ask clients for a certificate from this authority." },
  users: {
    read: Setting.map(user),
    help: "Logins by name, valid on every listener of the broker. Without any, anyone may connect."
  },
  max_packet_size: {
    read: Setting.integer(0, 268_435_000),
    help: "In bytes, for the whole broker; the smallest given counts. Default: 16 MiB."
  }
} satisfies Setting.Table

export interface BrokerSpec {
  readonly name: string
  readonly listeners: ReadonlyArray<Listener>
  readonly limits?: { readonly maxPacketSize: number } | undefined
}

type Entry = Setting.Section<typeof settings>

const tlsOf = ({ at, values }: Entry): Effect.Effect<Listener["tls"], ConfigFileError> =>
  Effect.gen(function* () {
    const cert = yield* ConfigFile.pem(at("tls_cert_file"), values.tls_cert_file)
    const key = yield* ConfigFile.pem(at("tls_key_file"), values.tls_key_file)
    const ca = yield* ConfigFile.pem(at("tls_ca_file"), values.tls_ca_file)
    if (cert !== undefined && key !== undefined) return { cert, key: Redacted.make(key), ca }
    if ((cert ?? key ?? ca) === undefined) return undefined
    return yield* Json.error(at("tls_cert_file"), "TLS needs both \"tls_cert_file\" and \"tls_key_file\"")
  })

const specOf = (name: string, entries: ReadonlyArray<Entry>): Effect.Effect<BrokerSpec, ConfigFileError> =>
  Effect.gen(function* () {
    // As in Perl, a broker's listeners share their users, so one that lists none still needs a login.
    const logins = entries.flatMap(({ values }) => values.users ? [Object.entries(values.users)] : [])
    const listeners = yield* Effect.forEach(entries, (entry) =>
      Effect.map(tlsOf(entry), (tls): Listener => ({
        host: entry.values.listen_addr,
        port: entry.values.listen_port,
        protocol: entry.values.protocol,
        origins: entry.values.origins,
        tls,
        users: logins.length === 0 ? undefined : { ...Object.fromEntries(logins.flat()), ...entry.values.users }
      })))
    const sizes = entries.flatMap(({ values }) => values.max_packet_size || [])
    return { name, listeners, limits: sizes.length === 0 ? undefined : { maxPacketSize: Math.min(...sizes) } }
  })

/** The brokers of the file. */
export const load = (configDir?: string): Effect.Effect<
  { readonly file: string, readonly brokers: ReadonlyArray<BrokerSpec> },
  ConfigFileError
> =>
  Effect.gen(function* () {
    const { entries, file } = yield* ConfigFile.read(configDir, "broker")
    const groups = new Map<string, Array<Entry>>()
    const taken = new Set<string>()
    for (const entry of yield* Effect.forEach(entries, Setting.section(settings, "refused"))) {
      const { broker, listen_addr, listen_port, origins, protocol } = entry.values
      const address = `${listen_addr}:${listen_port}`
      if (taken.has(address)) return yield* Json.error(entry.at("listen_port"), `two listeners are on ${address}`)
      if (origins && protocol !== "ws")
        return yield* Json.error(entry.at("origins"), "\"origins\" needs \"protocol\": \"ws\"")
      if (listen_port !== 0) taken.add(address)
      groups.set(broker, [...groups.get(broker) ?? [], entry])
    }
    return { file, brokers: yield* Effect.forEach(groups, ([name, group]) => specOf(name, group)) }
  })

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/i

const plainAndLocal = (bus: BusConfig.Bus): URL | undefined =>
  BusConfig.urls(bus).find(({ hostname, protocol }) => LOOPBACK.test(hostname) && /^(mqtt|ws):/.test(protocol))

export const canServe = (bus: BusConfig.Bus): boolean => plainAndLocal(bus) !== undefined

/** One listener where a bus points, which admits the bus's own login. */
export const forBus = (bus: BusConfig.Bus): Effect.Effect<BrokerSpec, ConfigFileError> => {
  const url = plainAndLocal(bus)
  if (url === undefined) {
    const why = bus.tls ? "uses TLS" : "is not on a loopback address"
    return Effect.fail(new ConfigFileError({
      message: `The bus "${bus.id}" ${why}, so the embedded broker needs its listeners in ${ConfigFile.NAMES.broker}`
    }))
  }
  const username = bus.username ?? unescape(url.username)
  const password = bus.password ?? Redacted.make(unescape(url.password))
  const isWs = url.protocol === "ws:"
  const listener: Listener = {
    host: url.hostname.replace(/^localhost$/i, "127.0.0.1").replace(/^\[(.*)\]$/, "$1"),
    port: Number(url.port || (isWs ? 80 : 1883)),
    protocol: isWs ? "ws" : "mqtt",
    users: username === "" ? undefined : { [username]: { password } }
  }
  return Effect.succeed({ name: settings.broker.default, listeners: [listener] })
}

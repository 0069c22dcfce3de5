/** Reads bus.config.json, which says how to connect to each bus. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { isIPv6 } from "node:net"
import type { BusOptions } from "../BusOptions.js"
import * as BrokerUrlCheck from "./BrokerUrlCheck.js"
import * as ConfigFile from "./ConfigFile.js"
import { ConfigFileError } from "./ConfigFileError.js"
import * as DidYouMean from "./DidYouMean.js"
import * as Json from "./RelaxedJson.js"
import * as Setting from "./Setting.js"

const NOT_A_HOST = `(a URL goes in "url", and a login in "username" and "password")`

const host: Setting.Reader<string> = (value) =>
  Setting.text(value).pipe(
    // The first use of `isIPv6` takes 10 ms.
    Effect.map((text) => text.includes(":") && isIPv6(text.trim()) ? `[${text.trim()}]` : text.trim()),
    Effect.filterOrFail(
      (text) => /^[^\s/@?#]+$/.test(text) && URL.canParse(`mqtt://${text}`),
      () => Json.expected(value, `a host name or an address, with or without a port ${NOT_A_HOST}`)
    )
  )

const url: Setting.Reader<Redacted.Redacted> = (value) =>
  Setting.text(value).pipe(
    Effect.map((text) => text.trim()),
    Effect.filterOrFail(
      (text) => /^(mqtts?|wss?):\/\/[^/]/.test(text),
      () => Json.expected(value, "a URL that begins with mqtt://, mqtts://, ws:// or wss://")
    ),
    Effect.tap((text) => {
      const problem = BrokerUrlCheck.problem(text)
      return problem === undefined ? Effect.void : Json.error(value, `"url" ${problem}`)
    }),
    Effect.map(Redacted.make)
  )

export const settings = {
  bus_id: { read: Setting.id, required: true, aliases: ["bus-id"], help: "The name of the bus." },
  bus_role: {
    read: Setting.id,
    aliases: ["bus-role", "cluster"],
    help: "What buses of one kind share in their topics. Default: the bus_id."
  },
  default: { read: Setting.flag, default: false, help: "Use this bus where none is named. A lone bus is the default." },
  description: { read: Setting.text, help: "For the reader." },
  host: {
    read: Setting.nonEmptyList(host),
    default: ["localhost"],
    help: "The broker. A list is a cluster, tried in random order."
  },
  port: { read: Setting.integer(1, 65_535), help: "Default: 1883, or 8883 with tls." },
  url: { read: Setting.nonEmptyList(url), help: "In place of host and port: one or more mqtt, mqtts, ws or wss URLs." },
  username: { read: Setting.text, aliases: ["user"], help: "The login at the broker." },
  password: { read: Setting.secret, aliases: ["pass"], help: "Its password." },
  tls: { read: Setting.flag, default: false, help: "Connect over TLS." },
  tls_ca_file: { read: ConfigFile.pemPath, help: "The authority to trust, in place of the system's." },
  tls_cert_file: { read: ConfigFile.pemPath, help: "A client certificate." },
  tls_key_file: { read: ConfigFile.pemPath, help: "The key of the client certificate." },
  tls_server_name: {
    read: Setting.text,
    help: "The name that the broker's certificate must carry. Default: the host."
  },
  tls_verify: { read: Setting.flag, default: true, help: "False accepts any certificate." },
  timeout: {
    read: Setting.seconds(0),
    default: 30,
    help: "Seconds to try the first connection for; 0 tries for ever."
  },
  keep_alive: {
    read: Setting.integer(0, 65_535),
    help: "Either side disconnects after 1.5 times this many seconds of silence; 0 never does. "
      + "Default: 60, and a client leaves a silent broker after 30 s."
  },
  ordered_acks: {
    read: Setting.flag,
    default: false,
    help: "Acknowledge in order of arrival, for a broker that insists on it."
  },
  auth_salt: { read: Setting.secret, help: "The salt of the built-in services' tokens. Default: the bus_id." },
  forward_to: { read: Setting.id, help: "Send everything through the routers to buses of this role." },
  vhost: { read: Setting.text, help: "Ignored: MQTT has no virtual hosts." }
} satisfies Setting.Table

export type Bus = BusOptions & { readonly id: string, readonly role: string, readonly isDefault: boolean }

type Url = string | Redacted.Redacted
type Entry = Setting.Section<typeof settings>

const TLS_KEYS = ["tls_ca_file", "tls_cert_file", "tls_key_file", "tls_server_name"] as const

const urlsOf = ({ at, given, values }: Entry): Effect.Effect<ReadonlyArray<Url>, ConfigFileError> => {
  if (values.url === undefined) {
    const port = values.port ?? (values.tls ? 8883 : 1883)
    return Effect.succeed(
      values.host.map((host) => `${values.tls ? "mqtts" : "mqtt"}://${host}${/:\d+$/.test(host) ? "" : `:${port}`}`)
    )
  }
  const clash = (["host", "port"] as const).find((key) => key in given)
  return clash
    ? Effect.fail(Json.error(at(clash), `"${clash}" cannot go with "url"; keep one`))
    : Effect.succeed(values.url)
}

const reveal = (url: Url): string => typeof url === "string" ? url : Redacted.value(url)

export const urls = (bus: BusOptions): ReadonlyArray<URL> =>
  [bus.url ?? "mqtt://localhost:1883"].flat().map((url) => new URL(reveal(url)))

const decode = (value: Json.Value, isDefault: boolean): Effect.Effect<Bus, ConfigFileError> =>
  Effect.gen(function* () {
    const entry = yield* Setting.section(settings, "refused")(value)
    const { at, given, values } = entry
    const url = yield* urlsOf(entry)
    const secure = url.filter((one) => /^(mqtts|wss):/.test(reveal(one))).length
    // Whoever asks for TLS must never get plain text.
    const asked = values.tls ? "tls" : TLS_KEYS.find((key) => key in given)
    if (asked !== undefined && secure < url.length) {
      const remedy = values.url ? "URLs that begin with mqtts:// or wss://" : "\"tls\": true"
      return yield* Json.error(at(asked), `"${asked}" needs ${remedy}`)
    }
    if ("tls_cert_file" in given !== "tls_key_file" in given) {
      return yield* Json.error(value, "\"tls_cert_file\" and \"tls_key_file\" go together")
    }
    const key = yield* ConfigFile.pem(at("tls_key_file"), values.tls_key_file)
    return {
      id: values.bus_id,
      role: values.bus_role ?? values.bus_id,
      isDefault,
      url,
      tls: secure === 0 ? undefined : {
        ca: yield* ConfigFile.pem(at("tls_ca_file"), values.tls_ca_file),
        cert: yield* ConfigFile.pem(at("tls_cert_file"), values.tls_cert_file),
        key: key === undefined ? undefined : Redacted.make(key),
        serverName: values.tls_server_name,
        verify: values.tls_verify
      },
      username: values.username,
      password: values.password,
      timeout: Duration.seconds(values.timeout),
      keepAlive: values.keep_alive === undefined ? undefined : Duration.seconds(values.keep_alive),
      orderedAcks: values.ordered_acks,
      authSalt: values.auth_salt,
      forwardTo: values.forward_to
    }
  })

const open = Effect.fnUntraced(function* (configDir: string | undefined) {
  const { entries, file } = yield* ConfigFile.read(configDir, "bus")
  const byId = yield* ConfigFile.index(entries, settings, "bus_id")
  let defaultId: string | undefined
  for (const [id, entry] of byId) {
    const { at, values } = yield* Setting.section({ default: settings.default }, "skipped")(entry)
    if (!values.default && byId.size > 1) continue
    if (defaultId !== undefined)
      return yield* Json.error(at("default"), `the bus "${defaultId}" is the default already`)
    defaultId = id
  }
  return { file, byId, defaultId }
})

/** Every bus of the file. */
export const load = (configDir?: string): Effect.Effect<
  { readonly file: string, readonly buses: ReadonlyArray<Bus> },
  ConfigFileError
> =>
  Effect.gen(function* () {
    const { byId, defaultId, file } = yield* open(configDir)
    return { file, buses: yield* Effect.forEach(byId, ([id, entry]) => decode(entry, id === defaultId)) }
  })

/** The named bus, or else the default one. The settings of other buses are not read. */
export const select = (
  options: { readonly configDir?: string | undefined, readonly busId?: string | undefined } = {}
): Effect.Effect<Bus, ConfigFileError> =>
  Effect.gen(function* () {
    const { byId, defaultId, file } = yield* open(options.configDir)
    const ids = [...byId.keys()]
    const id = options.busId ?? defaultId
    const entry = id === undefined ? undefined : byId.get(id)
    if (entry !== undefined) return yield* decode(entry, id === defaultId)
    const problem = id === undefined
      ? `has several buses and no default; name one of ${ids.join(", ")}, or mark one with "default": true`
      : `has no bus ${JSON.stringify(id)}; ${DidYouMean.advice(id, ids)}`
    return yield* new ConfigFileError({ file, message: `${file} ${problem}` })
  })

/** The buses that share a role with `own`. Of the rest, only the role is read. */
export const others = (
  configDir: string | undefined,
  own: BusOptions
): Effect.Effect<ReadonlyArray<Bus>, ConfigFileError> =>
  Effect.gen(function* () {
    const { byId, defaultId } = yield* open(configDir)
    const readRole = Setting.section({ bus_role: settings.bus_role }, "skipped")
    const found = yield* Effect.filter(
      byId,
      ([id, entry]) =>
        Effect.map(readRole(entry), ({ values }) => id !== own.id && (values.bus_role ?? id) === (own.role ?? own.id))
    )
    return yield* Effect.forEach(found, ([id, entry]) => decode(entry, id === defaultId))
  })

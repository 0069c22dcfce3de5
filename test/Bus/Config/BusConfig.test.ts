import { describe, expect, it, vi } from "@effect/vitest"
import { Duration, Effect, Redacted } from "effect"
import { existsSync } from "node:fs"
import { join } from "node:path"
import { afterEach } from "vitest"
import * as BusConfig from "../../../src/Bus/Config/BusConfig.js"
import { type Files, folderWith } from "../../support/bkpr.js"

afterEach(() => void vi.unstubAllEnvs())

const select = (content: Files[string], busId?: string, others: Files = {}) =>
  Effect.flatMap(folderWith({ "bus.config.json": content, ...others }), (configDir) =>
    BusConfig.select({ configDir, busId }))

const hrefs = (bus: BusConfig.Bus) => BusConfig.urls(bus).map(String)

const SAMPLE = `# Zürich's buses, with "quotes" and a // in a comment
[
  /* # still a comment */
  { "bus_id": "back", "port": "1999", "username": "me", "password": "a#b//c/*d", }, // the only one
]
`

describe("bus.config.json", () => {
  const utf16 = Buffer.from(`\ufeff${SAMPLE}`, "utf16le")
  it.scoped.each(Object.entries({
    "UTF-8": SAMPLE,
    "UTF-8 with a BOM": `\ufeff${SAMPLE}`,
    "CRLF lines": SAMPLE.replaceAll("\n", "\r\n"),
    "CR lines": SAMPLE.replaceAll("\n", "\r"),
    "no-break spaces": SAMPLE.replaceAll(" ", "\u00a0"),
    "Latin-1": Buffer.from(SAMPLE, "latin1"),
    "UTF-16LE": utf16,
    "UTF-16LE without a BOM": utf16.subarray(2),
    "UTF-16BE": Buffer.from(utf16).swap16()
  }))("reads the same in %s", ([, content]) =>
    Effect.gen(function* () {
      const bus = yield* select(content)
      expect([bus.id, bus.role, bus.isDefault, bus.username]).toEqual(["back", "back", true, "me"])
      expect(hrefs(bus)).toEqual(["mqtt://localhost:1999"])
      expect(Redacted.value(bus.password!)).toBe("a#b//c/*d")
    }))

  it.scoped("takes Perl's older spellings and loose types", () =>
    Effect.gen(function* () {
      const bus = yield* select(`[{ "bus-id": "a" }, { "bus-id": "b", "cluster": "backend", "user": "u", "vhost": "/b",
        "pass": 12345678901234567890, "default": 1, "tls": "0", "timeout": "0", "auth_salt": null }]`)
      expect(bus).toMatchObject({ id: "b", role: "backend", username: "u", tls: undefined, authSalt: undefined })
      expect(Redacted.value(bus.password!)).toBe("12345678901234567890")
      expect(Duration.toMillis(bus.timeout!)).toBe(0)
    }))

  it.scoped("turns hosts, a port and TLS into URLs", () =>
    Effect.gen(function* () {
      const pem = "-----BEGIN CERTIFICATE-----\n"
      const entry = { bus_id: "a", host: ["one", "two:99", "::1"], tls: true, tls_ca_file: "certs/ca.pem" }
      const bus = yield* select([entry], "a", { "certs/ca.pem": pem })
      expect(hrefs(bus)).toEqual(["mqtts://one:8883", "mqtts://two:99", "mqtts://[::1]:8883"])
      expect(bus.tls).toMatchObject({ ca: pem, verify: true })
    }))

  it.scoped("gives each key its default, or passes it on", () =>
    Effect.gen(function* () {
      const plain = yield* select([{ bus_id: "a" }])
      expect([hrefs(plain), Duration.toSeconds(plain.timeout!)]).toEqual([["mqtt://localhost:1883"], 30])
      expect(plain).toMatchObject({ keepAlive: undefined, orderedAcks: false, tls: undefined, forwardTo: undefined })
      const pem = "-----BEGIN CERTIFICATE-----\n"
      const tls = { tls_verify: false, tls_server_name: "b", tls_cert_file: "a.pem", tls_key_file: "a.pem" }
      const rest = { keep_alive: 0, ordered_acks: true, auth_salt: "salt", forward_to: "back" }
      const bus = yield* select([{ bus_id: "a", url: "wss://host", ...tls, ...rest }], "a", { "a.pem": pem })
      expect(bus).toMatchObject({ orderedAcks: true, forwardTo: "back", tls: { verify: false, serverName: "b", cert: pem } })
      expect([Duration.toSeconds(bus.keepAlive!), Redacted.value(bus.authSalt!), Redacted.value(bus.tls!.key!)])
        .toEqual([0, "salt", pem])
    }))

  it.scoped("fills in the environment, for the bus in use alone", () =>
    Effect.gen(function* () {
      vi.stubEnv("BKPR_PORT", "2000")
      vi.stubEnv("BKPR_SECRET", "\"$&${X}")
      const bus = yield* select([
        { bus_id: "a", host: "${BKPR_UNSET:-there}", port: "${BKPR_PORT}", password: "${BKPR_SECRET}$${Y}" },
        { bus_id: "b", password: "${BKPR_UNSET}" }
      ], "a")
      expect(hrefs(bus)).toEqual(["mqtt://there:2000"])
      expect(Redacted.value(bus.password!)).toBe("\"$&${X}${Y}")
    }))

  it.scoped.each<[string, Files[string], RegExp]>([
    ["a missing comma", `[{ "bus_id": "a",\n "password": "s3cret"\n "port": 1 }]`, /json:3:2: expected a comma/],
    ["an unquoted password", `[{ "bus_id": "a", "password": s3cret }]`, /json:1:31: .*double quotes/],
    ["an empty file", "# nothing\n", /the file is empty/],
    ["an empty list", "[]", /at least one entry/],
    ["a wrong type", `[{ "bus_id": "a",\n"port": "s3cret" }]`, /json:2:9: "port" must be a whole number from 1 to 65535/],
    ["a near miss", [{ bus_id: "a", pasword: "s3cret" }], /json:4:5: unknown key "pasword"; did you mean "password"\?/],
    ["a misspelt id key", [{ busId: "a" }], /did you mean "bus_id"\?/],
    ["a missing id", [{ host: "a" }], /needs the key "bus_id"/],
    ["a repeated key", `[{ "bus_id": "a", "port": 1, "port": 2 }]`, /"port" is given twice/],
    ["two spellings of a key", [{ bus_id: "a", pass: "s3cret", password: "s3cret" }], /are one setting/],
    ["a repeated id", [{ bus_id: "a" }, { bus_id: "a" }], /json:6:15: the bus_id "a" is used twice/],
    ["two defaults", [{ bus_id: "a", default: 1 }, { bus_id: "b", default: 1 }], /"a" is the default already/],
    ["no default", [{ bus_id: "a" }, { bus_id: "b" }], /no default; name one of a, b/],
    ["an unset variable", [{ bus_id: "a", password: "s3cret${BKPR_UNSET}" }], /variable BKPR_UNSET, which is not set/],
    ["a foreign URL", [{ bus_id: "a", url: "http://me:s3cret@host" }], /"url" must be a URL that begins with mqtt/],
    ["a URL as the host", [{ bus_id: "a", host: "mqtt://me:s3cret@host" }], /a URL goes in "url"/],
    ["a URL beside a port", [{ bus_id: "a", url: "mqtt://host", port: 1 }], /"port" cannot go with "url"/],
    ["TLS on a plain URL", [{ bus_id: "a", url: "mqtt://host", tls: true }], /"tls" needs URLs that begin with mqtts/],
    ["a CA without TLS", [{ bus_id: "a", tls_ca_file: "ca.pem" }], /needs "tls": true/],
    ["a missing CA", [{ bus_id: "a", tls: 1, tls_ca_file: "ca.pem" }], /ca\.pem: no such file/],
    ["a key in place of its path", [{ bus_id: "a", tls: 1, tls_key_file: "-----BEGIN s3cret" }], /not its text/],
    ["a code fence", "```json\n[{ \"bus_id\": \"a\" }]\n```\n", /json:1:1: .*remove the ``` lines/],
    ["Shift JIS", Buffer.from(`[{ "bus_id": "a", "password": "\x95\x5cs3cret" }]`, "latin1"), /not valid UTF-8/],
    ["a Latin-1 password", Buffer.from(`[{ "bus_id": "a", "password": "s3creté" }]`, "latin1"), /not valid UTF-8/]
  ])("explains %s without quoting a secret", ([, content, pattern]) =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(select(content))
      expect(error.message).toMatch(pattern)
      expect(error.message).toContain("bus.config.json")
      expect(JSON.stringify(error) + error.stack).not.toContain("s3cret")
    }))

  it.scoped.skipIf(existsSync("/etc/beekeeper"))("is looked for last in ./config", () =>
    Effect.gen(function* () {
      const folder = yield* folderWith({ "config/bus.config.json": [{ bus_id: "here" }] })
      vi.stubEnv("XDG_CONFIG_HOME", folder)
      vi.stubEnv("BEEKEEPER_CONFIG_DIR", "")
      const cwd = vi.spyOn(process, "cwd").mockReturnValue(folder)
      expect((yield* Effect.ensuring(BusConfig.select(), Effect.sync(() => cwd.mockRestore()))).id).toBe("here")
    }))

  it.scoped("is looked for in the named folder, then by the environment, then in the user's folder", () =>
    Effect.gen(function* () {
      const folder = yield* folderWith({
        "flag/bus.config.json": [{ bus_id: "flag" }],
        "env/bus.config.json": [{ bus_id: "env" }],
        "beekeeper/bus.config.json": [{ bus_id: "home" }]
      })
      vi.stubEnv("XDG_CONFIG_HOME", folder)
      vi.stubEnv("BEEKEEPER_CONFIG_DIR", join(folder, "env"))
      expect((yield* BusConfig.select({ configDir: join(folder, "flag") })).id).toBe("flag")
      expect((yield* BusConfig.select()).id).toBe("env")
      vi.stubEnv("BEEKEEPER_CONFIG_DIR", join(folder, "typo"))
      expect((yield* Effect.flip(BusConfig.select())).message).toMatch(/typo \(from BEEKEEPER_CONFIG_DIR\)/)
      vi.stubEnv("BEEKEEPER_CONFIG_DIR", "")
      expect((yield* BusConfig.load()).file).toBe(join(folder, "beekeeper/bus.config.json"))
    }))
})

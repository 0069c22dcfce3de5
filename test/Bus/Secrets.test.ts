import { describe, expect, it, vi } from "@effect/vitest"
import { Effect, Layer, Redacted } from "effect"
import fc from "fast-check"
import { afterEach } from "vitest"
import * as BrowserBus from "../../src/Bus/BrowserBus.js"
import * as BusConfig from "../../src/Bus/Config/BusConfig.js"
import * as Endpoint from "../../src/Bus/Mqtt/Socket/Endpoint.js"
import { Bus } from "../../src/index.js"
import { freePort } from "../support/basics.js"
import { folderWith, project } from "../support/bkpr.js"
import { embedded } from "../support/buses.js"
import { echoClient } from "../support/echo.js"
import { test } from "../support/test.js"

afterEach(() => void vi.unstubAllEnvs())

const select = (entry) =>
  Effect.flatMap(folderWith({ "bus.config.json": [{ bus_id: "a", ...entry }] }), (configDir) =>
    BusConfig.select({ configDir }))

/** Reads a URL as `Bus.layer` does, and dials nothing. */
const endpointsOf = (url) => Endpoint.fromOptions({ url }, () => Effect.succeed(() => () => {}))

const expectAdviceAlone = (error) => {
  expect(error.message).toMatch(/write \/ as %2F, \? as %3F, # as %23.* @ as %40 and % as %25/)
  expect(JSON.stringify(error).replace(/bkpr-\w+/g, "")).not.toMatch(/s3cret|ann1|4711/)
}

const UNESCAPED = [
  "mqtt://ann1:4711/s3cret@127.0.0.1:1883",
  "mqtt://ann1:4711?s3cret@127.0.0.1",
  "mqtts://ann1:4711#s3cret@127.0.0.1",
  "mqtt://ann1:/s3cret@127.0.0.1",
  "mqtt://ann1:s3cret/x@127.0.0.1",
  "mqtt://ann1:x@s3cret/y@127.0.0.1",
  "mqtt://ann1/x:s3cret@127.0.0.1",
  "mqtt://ann1:s3cret%@127.0.0.1",
  "mqtt://ann1:s3cret%ff@127.0.0.1",
  "mqtt://ann1:s3cret@127.0.0.1,mqtt://ann1:s3cret@127.0.0.2",
  "ws://ann1:4711/s3cret@127.0.0.1:8083/mqtt",
  "ws://ann1:4711\\s3cret@127.0.0.1/mqtt",
  "wss://ann1:4711?s3cret@127.0.0.1/mqtt",
  "wss://ann1:4711#s3cret@127.0.0.1/mqtt"
]

describe("a URL whose login is not escaped", () => {
  it.scoped.each(UNESCAPED)("is refused with advice, and no part of it shown: %s", (url) =>
    Effect.gen(function* () {
      vi.stubEnv("BKPR_URL", url)
      for (const given of [url, ["mqtt://127.0.0.1", url], "${BKPR_URL}", `\${BKPR_UNSET:-${url}}`]) {
        expectAdviceAlone(yield* Effect.flip(select({ url: given })))
      }
      for (const given of [url, Redacted.make(url), ["ws://127.0.0.1:1", url]]) {
        expectAdviceAlone(yield* Effect.flip(endpointsOf(given)))
      }
    }))

  test("is refused by the layers of Node and of a browser", function* () {
    const url = `ws://localhost:${yield* freePort}/s3cret@127.0.0.1`
    for (const layer of [Bus.layer({ url, timeout: 100 }), BrowserBus.layer({ url, timeout: 100 })]) {
      expectAdviceAlone(yield* Effect.flip(Layer.build(layer)))
    }
  })

  test("is refused by config, doctor and start, also where the password comes from the environment", function* () {
    const bkpr = yield* project({
      "config/bus.config.json": [{ bus_id: "a", url: "mqtt://localhost:${BUS_PASSWORD}@127.0.0.1:1883", timeout: 1 }],
      "config/pool.config.json": [{ pool_id: "p", workers: { logtail: {} } }]
    })
    const password = `${yield* freePort}/s3cret`
    for (const command of [["config"], ["doctor"], ["start", "--foreground"]]) {
      const { code, stderr, stdout } = yield* bkpr.run(command, { env: { BUS_PASSWORD: password } })
      expect(code).not.toBe(0)
      expectAdviceAlone({ message: stdout + stderr })
    }
  })

  it("is never read as another host, whatever its password holds", () =>
    fc.assert(
      fc.property(fc.array(fc.constantFrom(..."12ab/?#@%:\\"), { minLength: 1, maxLength: 6 }), (characters) => {
        const password = characters.join("")
        const read = (text) => Effect.runSync(Effect.either(endpointsOf(`mqtt://ann:${text}@127.0.0.1:1`)))
        const [escaped] = read(encodeURIComponent(password)).right
        expect([escaped.username, Redacted.value(escaped.password)]).toEqual(["ann", password])
        expect(read(password).right?.[0].label ?? "mqtt://127.0.0.1:1").toBe("mqtt://127.0.0.1:1")
      }),
      { seed: 11, numRuns: 500 }
    ))
})

describe("a login", () => {
  test("logs in with any character, escaped in the URL or given apart", function* () {
    const password = "12/?#@%\\:é"
    const { url } = yield* embedded({ users: { ann: { password: Redacted.make(password) } } })
    const escaped = url.replace("//", `//ann:${encodeURIComponent(password)}@`)
    const entries = [{ url: escaped }, { url, user: "ann", password }]
    for (const entry of entries) expect((yield* echoClient(yield* select(entry))).bus.id).toBe("a")
  })

  test("that is a token in the user's place is not shown when it is refused", function* () {
    const { url } = yield* embedded({ users: {} })
    const error = yield* Effect.flip(echoClient(url.replace("//", "//s3cret@")))
    expect(error.reason).toBe("Refused")
    expect(error.message).not.toContain("s3cret")
  })

  test("in the place of a host or of a key is not shown", function* () {
    const login = "ann1:s3cret@127.0.0.1"
    for (const entry of [{ host: login }, { host: ["one", login] }, { [`mqtt://${login}`]: 1 }, { "pass=s3cret": 1 }]) {
      const { message } = yield* Effect.flip(select(entry))
      expect(message).toMatch(/^(?!.*s3cret).*json:\d+:\d+: ("host" must|unknown key)/)
    }
  })

  test("leaves a WebSocket its @ in the path or the query, of which config shows nothing", function* () {
    const urls = ["ws://localhost:1/mqtt?user=ann@s3cret", "ws://localhost:1/@s3cret/mqtt", "ws://localhost/a@s3cret"]
    expect((yield* endpointsOf(urls)).map(({ label }) => label))
      .toEqual(["ws://localhost:1", "ws://localhost:1", "ws://localhost"])
    const { run } = yield* project({ "config/bus.config.json": [{ bus_id: "a", url: urls }] })
    expect((yield* run(["config"])).stdout).toContain("url: ws://<hidden>, ws://<hidden>, ws://<hidden>\n")
  })
})

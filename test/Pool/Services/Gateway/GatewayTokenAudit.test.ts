import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Logger, LogLevel } from "effect"
import { readFileSync } from "node:fs"
import { Bus } from "../../../../src/index.js"
import * as GatewayTokenAudit from "../../../../src/Pool/Config/GatewayTokenAudit.js"
import { freePort } from "../../../support/basics.js"
import { folderWith, project } from "../../../support/bkpr.js"
import { take } from "../../../support/buses.js"
import { bearer, http, json } from "./support.js"

describe("a router and a gateway that expose one service", () => {
  const buses = [
    { bus_id: "one", bus_role: "backend", default: true },
    { bus_id: "two", bus_role: "backend" },
    { bus_id: "other" }
  ]
  const shop = { expose: ["shop"] }

  it.scopedLive.each([
    ["by name", { router: shop }, { gateway: { expose: ["mail", "shop"] } }, "shop"],
    ["by the router's default", { router: {} }, { gateway: { expose: "shop.*" } }, "shop.*"],
    ["by the router's wildcard", { router: { expose: ["a.*"] } }, { gateway: { expose: ["a.b.*"] } }, "a.b.*"],
    ["by the gateway's wildcard", { router: { expose: ["a.b", "c"] } }, { gateway: { expose: ["a.*"] } }, "a.b"],
    ["by other names", { "Beekeeper::Service::Router::Worker": {} }, { api: { module: "gateway", ...shop } }, "shop"],
    ["with the default stated", { router: {} }, { gateway: { ...shop, forward_token: true } }, "shop"],
    ["not where they differ", { router: { expose: ["shop.*", "shopping"] } }, { gateway: shop }],
    ["not where one is off", { router: { worker_count: 0 } }, { gateway: shop }],
    ["not where tokens are verified", { router: {} }, { gateway: { ...shop, verify_token: "a.b" } }],
    ["not where they are ignored", { router: {} }, { gateway: { ...shop, forward_token: 0 } }],
    ["not on buses of two roles", { router: {} }, { gateway: shop }, undefined, "other"]
  ])("are found across pools: %s", ([, first, second, shared, bus_id = "two"]) =>
    Effect.gen(function* () {
      const folder = yield* folderWith({
        "bus.config.json": buses,
        "pool.config.json": [
          { pool_id: "first", workers: first },
          { pool_id: "second", bus_id, workers: second },
          { pool_id: "unreadable", description: "${NOT_SET_ANYWHERE}", workers: {} },
          { pool_id: "third", workers: {} }
        ]
      })
      const expected = shared === undefined ? [] : [expect.stringContaining(`both expose ${shared}. It`)]
      expect(yield* Effect.forEach(["first", "second", "third"], (id) => GatewayTokenAudit.warnings(folder, id)))
        .toEqual([expected, expected, []])
    }))

  it.scopedLive("make start and reload warn and doctor fail, until the config names a verifier", () =>
    Effect.gen(function* () {
      const [port, busPort] = [yield* freePort, yield* freePort]
      const gateway = { module: "gateway", expose: ["who", "slow"], listen_port: port, grace_period: 0.2 }
      const pools = (more, name = "gateway") => ({
        "config/pool.config.json": [
          {
            pool_id: "api",
            use_toybroker: true,
            workers: { who: { module: "../who.js" }, [name]: { ...gateway, ...more } }
          },
          { pool_id: "edge", workers: { router: {} } }
        ]
      })
      const bkpr = yield* project({
        ...pools({}),
        "config/bus.config.json": [{ bus_id: "backend", host: "127.0.0.1", port: busPort }],
        "who.js": `
          import * as Effect from "effect/Effect"
          import * as Layer from "effect/Layer"
          import * as Redacted from "effect/Redacted"
          import * as Schema from "effect/Schema"
          import { Authorization, Method, Service, Worker } from "effect-beekeeper"
          const any = Method.call({ params: Schema.Unknown, result: Schema.Unknown })
          export default Worker.layer(Service.make("who", { am: any, verify: any }), {
            am: (_, { auth, vouchedBy }) => Effect.succeed(Redacted.value(auth.value) + " by " + vouchedBy),
            verify: ({ token }) => Effect.succeed(token === "t0k" ? "ann" : null)
          }).pipe(Layer.provide(Authorization.allowAll))`
      })
      const ask = (token) => json(`http://127.0.0.1:${port}/jsonrpc/who.am`, undefined, bearer(token))
      const doctor = Effect.map(bkpr.run(["doctor", "--json", "--pool", "api"]), ({ code, stdout }) => ({
        code,
        outcomes: JSON.parse(stdout).flatMap(({ message, outcome }) => /both expose who/.test(message) ? [outcome] : [])
      }))

      const warning = /worker gateway of api: .*both expose who, slow\. .*"verify_token"/
      expect(yield* bkpr.daemon("api")).toMatchObject({ code: 0, stderr: expect.stringMatching(warning) })
      expect(readFileSync(bkpr.logFile("api", "pool"), "utf8")).toMatch(warning)
      expect(yield* doctor).toEqual({ code: 1, outcomes: ["fail"] })
      expect((yield* ask("alice")).result).toBe("alice by undefined")

      // A port does not move to a worker of another name.
      yield* bkpr.write(pools({}, "renamed"))
      const refused = yield* bkpr.run(["reload", "--pool", "api"])
      expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining("already in use") })
      expect(refused.stdout + refused.stderr).toMatch(/worker renamed of api: .*both expose/)

      yield* bkpr.write(pools({ verify_token: "who.verify" }))
      expect(yield* bkpr.run(["reload", "--pool", "api"])).toMatchObject({ code: 0, stderr: "" })
      expect([yield* ask("alice"), yield* ask("t0k")])
        .toMatchObject([{ error: { code: -401 } }, { result: "ann by gateway" }])
      expect(yield* doctor).toEqual({ code: 0, outcomes: ["ok"] })

      const bus = yield* Effect.provide(Bus.Bus, yield* Layer.build(Bus.layer(`mqtt://127.0.0.1:${busPort}`)))
      const { messages } = yield* bus.subscribe(`req/${bus.role}/slow`)
      yield* Effect.fork(Effect.exit(http(`http://127.0.0.1:${port}/jsonrpc/slow.wait`)))
      yield* take(messages, 1)
      const stopped = yield* bkpr.run(["stop", "--pool", "api"])
      expect(stopped.stdout + stopped.stderr).toContain("1 request was given up")
    }).pipe(Logger.withMinimumLogLevel(LogLevel.None)))
})

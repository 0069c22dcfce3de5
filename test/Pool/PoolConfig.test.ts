import { describe, expect, it } from "@effect/vitest"
import { Config, Effect, Redacted } from "effect"
import { join } from "node:path"
import { configProvider } from "../../src/Pool/Child/WorkerConfigProvider.js"
import * as BuiltInSettings from "../../src/Pool/Config/BuiltInSettings.js"
import * as PoolConfig from "../../src/Pool/Config/PoolConfig.js"
import * as BuiltInWorkers from "../../src/Pool/Services/BuiltInWorkers.js"
import { type Files, folderWith } from "../support/bkpr.js"

const select = (pool: object, others: Files = {}, poolId?: string) =>
  folderWith({
    "bus.config.json": [{ bus_id: "backend", port: 1999, username: "me", password: "pw" }],
    "pool.config.json": [{ pool_id: "app", workers: {}, ...pool }],
    ...others
  }).pipe(Effect.flatMap((configDir) => PoolConfig.select({ configDir, poolId })))

const verdict = Effect.match({ onFailure: ({ message }) => message, onSuccess: () => "accepted" })

describe("pool.config.json", () => {
  it.scoped("gives a worker its own settings, then its pool's, then the defaults", () =>
    Effect.gen(function* () {
      const { folder, pool } = yield* select({
        grace_period: 5,
        log_file: "pool.log",
        region: "north",
        workers: {
          "Shop::Worker": { workers_count: "4", log_file: "../shop.log", log_level: 8, db: { port: 1 } },
          "./b.ts": { grace_period: 0, max_memory: "1.5G", region: "south" }
        }
      })
      expect(pool.workers).toMatchObject([
        {
          name: "Shop::Worker",
          worker_count: 4,
          grace_period: 5,
          concurrency: undefined,
          log_level: "debug",
          log_file: join(folder, "../shop.log"),
          own: { region: "north", db: { port: 1 } }
        },
        { worker_count: 1, grace_period: 0, max_memory: 1536, log_file: undefined, own: { region: "south" } }
      ])
    }))

  it.scoped.each<[object, RegExp]>([
    [{ workers: { a: { worker_cuont: 2 } } }, /json:6:9: unknown key "worker_cuont"; did you mean "worker_count"\?/],
    [{ workers: { a: { workerCount: 2 } } }, /did you mean "worker_count"\?/],
    [{ workers: { a: { worker_count: -1 } } }, /"worker_count" must be a whole number/],
    [{ workers: { a: { log_level: "loud" } } }, /1 to 9, or one of fatal/],
    [{ workers: { router: { exposes: ["shop"] } } }, /unknown key "exposes"; did you mean "expose"\?$/],
    [{ workers: { router: { only: ["shop"] } } }, /unknown key "only"; expected one of .*expose/],
    [{ workers: { router: { expose: {} } } }, /"expose" must be an application's service/],
    [{ workers: { "Beekeeper::Service::Router::Worker": { sesion_timeout: 9 } } }, /did you mean "session_timeout"/],
    [{ workers: { edge: { module: "gateway", expose: "a", listen_prot: 1 } } }, /did you mean "listen_port"\?/],
    [{ workers: { gateway: { expose: "a", max_batch: 0 } } }, /json:7:22: "max_batch" must be a whole number/],
    [{ workers: { gateway: {} } }, /needs the key "expose"/],
    [{ workers: { dashboard: { readonly: true } } }, /did you mean "read_only"\?/],
    [{ workers: { logtail: { buffer_entrys: 5 } } }, /did you mean "buffer_entries"\?/],
    [{ metrics_addr: "" }, /"metrics_addr" must be an address/],
    [{ workers: ["a"] }, /"workers" must be an object/],
    [{ use_toy_broker: 1 }, /did you mean "use_toybroker"\?/],
    [{ worker_count: 2 }, /belongs to a worker/],
    [{ pool_id: "../up" }, /"pool_id" must be a name/],
    [{ bus_id: "backnd" }, /has no bus "backnd"; did you mean "backend"\?/]
  ])("refuses %j", ([pool, pattern]) =>
    Effect.map(verdict(select(pool)), (message) => expect(message).toMatch(pattern)))

  it.scoped("names each key whose value has a wrong type without showing the value, and takes null as absent", () =>
    Effect.gen(function* () {
      const own = Object.keys(PoolConfig.settings).filter((key) => key !== "pool_id" && key !== "workers")
      const places = [
        ...own.map((key) => [key, (value) => ({ [key]: value })]),
        ...Object.keys(PoolConfig.workerSettings).map((key) => [key, (value) => ({ workers: { a: { [key]: value } } })])
      ] as Array<[string, (value: unknown) => object]>
      for (const [key, place] of places) {
        const message = yield* verdict(select(place({ token: "s3cret" })))
        expect(message).toContain(`"${key}" must be`)
        expect(message).not.toContain("s3cret")
        expect((yield* select(place(null))).pool).toEqual((yield* select(place(undefined))).pool)
      }
    }))

  it.scoped("checks a built-in's keys only on that built-in, and lets Perl's config keep others", () =>
    Effect.gen(function* () {
      const { pool } = yield* select({
        workers: {
          "gateway": { module: "./mine.js", listen_prot: "x" },
          "Beekeeper::Service::LogTail::Worker": { max_size: "50", colour: "red" }
        }
      })
      expect(pool.workers.map(({ own }) => own)).toEqual([{ listen_prot: "x" }, { buffer_entries: 50, colour: "red" }])
    }))

  it.effect("has an empty list of a worker's own read by Config as the manual warns", () =>
    Effect.map(configProvider({ own: { tags: [] } }).load(Config.array(Config.string(), "tags")), (tags) =>
      expect(tags).toEqual(["<nil>"])))

  it("knows the keys of every built-in", () =>
    expect(Object.keys(BuiltInWorkers.loaders).filter((name) => BuiltInSettings.of(name) === undefined)).toEqual([]))

  it.scoped("needs a name only where there are several pools", () =>
    Effect.gen(function* () {
      const two = { "pool.config.json": [{ "pool-id": "a", "workers": {} }, { pool_id: "b", workers: {} }] }
      expect((yield* Effect.flip(select({}, two))).message).toMatch(/name one with --pool: a, b/)
      expect((yield* select({}, two, "a")).pool.pool_id).toBe("a")
    }))
})

describe("toybroker.config.json", () => {
  const brokers = (content: object) =>
    Effect.map(select({ use_toybroker: 1 }, { "toybroker.config.json": content }), (config) => config.brokers)

  it.scoped("is not needed for one listener where the bus points, with its login", () =>
    Effect.gen(function* () {
      const [listener] = (yield* select({ use_toybroker: 1 })).brokers[0]!.listeners
      expect(listener).toMatchObject({ host: "127.0.0.1", port: 1999, protocol: "mqtt" })
      expect(Redacted.value(listener!.users!.me!.password)).toBe("pw")
    }))

  it.scoped("is needed to listen beyond loopback", () =>
    select({ use_toybroker: 1 }, { "bus.config.json": [{ bus_id: "a", host: "broker.invalid" }] }).pipe(
      Effect.flip,
      Effect.map((error) => expect(error.message).toMatch(/not on a loopback address/))
    ))

  it.scoped("joins listeners and their users, unless they name different brokers", () =>
    Effect.gen(function* () {
      const plans = yield* brokers([
        { listen_port: "1", users: { a: { password: "x" } } },
        { listen_port: 2 },
        { broker: "front", listen_port: 3 },
        { broker: "front", listen_port: 4, protocol: "ws" }
      ])
      expect(plans.map(({ listeners }) => listeners.map(({ port, users }) => [port, users && Object.keys(users)])))
        .toEqual([[[1, ["a"]], [2, ["a"]]], [[3, undefined], [4, undefined]]])
    }))

  it.scoped("takes the smallest max_packet_size for the whole broker", () =>
    Effect.map(
      brokers([
        { listen_port: 1, max_packet_size: 9000 }, { listen_port: 2, max_packet_size: 4000 }, {}
      ]),
      ([plan]) => expect(plan!.limits).toEqual({ maxPacketSize: 4000 })
    ))

  it.scoped("may be one listener without a list, as in early Perl versions", () =>
    Effect.map(brokers({ listen_port: "7" }), ([plan]) => expect(plan!.listeners[0]!.port).toBe(7)))

  it.scoped.each<[object, RegExp]>([
    [[{}, {}], /two listeners are on 127.0.0.1:1883/],
    [[{ users: { a: { password: "x", read: ["a/#/b"] } } }], /"read" must be topic filters/],
    [[{ users: { a: { password: "x", wirte: [] } } }], /did you mean "write"\?/],
    [[{ origins: ["http://localhost"] }], /needs "protocol": "ws"/]
  ])("refuses %j", ([content, pattern]) =>
    Effect.map(verdict(brokers(content)), (message) => expect(message).toMatch(pattern)))
})

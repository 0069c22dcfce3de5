import { describe, expect, it } from "@effect/vitest"
import { Effect, Redacted } from "effect"
import { join } from "node:path"
import * as PoolConfig from "../../src/Pool/PoolConfig.js"
import { type Files, folderWith } from "../support/bkpr.js"

const select = (pool: object, others: Files = {}, poolId?: string) =>
  folderWith({
    "bus.config.json": [{ bus_id: "backend", port: 1999, username: "me", password: "pw" }],
    "pool.config.json": [{ pool_id: "app", workers: {}, ...pool }],
    ...others
  }).pipe(Effect.flatMap((configDir) => PoolConfig.select({ configDir, poolId })))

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
    [{ workers: ["a"] }, /"workers" must be an object/],
    [{ use_toy_broker: 1 }, /did you mean "use_toybroker"\?/],
    [{ worker_count: 2 }, /belongs to a worker/],
    [{ pool_id: "../up" }, /"pool_id" must be a name/],
    [{ bus_id: "backnd" }, /has no bus "backnd"; did you mean "backend"\?/]
  ])("refuses %j", ([pool, pattern]) =>
    Effect.map(Effect.flip(select(pool)), (error) => expect(error.message).toMatch(pattern)))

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

  it.scoped("may be one listener without a list, as in early Perl versions", () =>
    Effect.map(brokers({ listen_port: "7" }), ([plan]) => expect(plan!.listeners[0]!.port).toBe(7)))

  it.scoped.each<[object, RegExp]>([
    [[{}, {}], /two listeners are on 127.0.0.1:1883/],
    [[{ users: { a: { password: "x", read: ["a/#/b"] } } }], /"read" must be topic filters/],
    [[{ users: { a: { password: "x", wirte: [] } } }], /did you mean "write"\?/],
    [[{ origins: ["http://localhost"] }], /needs "protocol": "ws"/]
  ])("refuses %j", ([content, pattern]) =>
    Effect.map(Effect.flip(brokers(content)), (error) => expect(error.message).toMatch(pattern)))
})

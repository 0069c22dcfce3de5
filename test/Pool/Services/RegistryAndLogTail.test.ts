import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Redacted } from "effect"
import { Bus, Client } from "../../../src/index.js"
import { quantile } from "../../../src/Pool/Services/Registry/Client/StatusTotals.js"
import * as BuiltInAuth from "../../../src/Worker/internal/BuiltInAuth.js"
import { eventually } from "../../support/basics.js"
import { embedded, on, rawCall, start, take } from "../../support/buses.js"
import { withPausingClock } from "../../support/clocks.js"
import { admin, recorded, replay, poolServices, system } from "./support.js"

const peppered = Layer.unwrapScoped(
  Effect.map(embedded(), ({ url }) => Bus.layer({ url, authSalt: Redacted.make("pepper") }))
)

/** Sends a recorded call, and returns our result. */
const ask = (service: string, { payload, userProperties }) =>
  Effect.map(rawCall(service, payload, { userProperties }), ({ text }) => JSON.parse(text).result)

const entry = (message: string, more: object = {}) =>
  Effect.flatMap(Bus.Bus, (bus) => {
    const params = {
      level: 7,
      service: "s",
      host: "h",
      pool: "p",
      pid: 1,
      message,
      tstamp: Date.now() / 1000,
      ...more
    }
    return bus.publish("log/7/s", JSON.stringify({ jsonrpc: "2.0", method: "info", params }), { qos: 1 })
  })

const messages = (query: object) =>
  Effect.map(admin("logtail.tail", query), (found) => found.map(({ message }) => message))

describe("the registry", () => {
  it.live("takes the recorded traffic of a Perl pool, and answers its tools", () =>
    on(peppered, function* () {
      const pool = yield* poolServices("shop", { "Beekeeper::Service::Supervisor::Worker": { workers_count: "2" } })
      const changes = yield* (yield* Bus.Bus).subscribe("msg/backend/_sync/workers/set")
      yield* replay(recorded("worker_status")[1])
      const sent = yield* eventually(
        Effect.map(take(changes.messages, 1), ([{ text }]) => text.includes("9876") && JSON.parse(text))
      )
      expect(sent.slice(0, 3)).toEqual([
        "vm:shop:9876",
        expect.objectContaining({ load: 0.02, queue: ["shop.cart"] }),
        expect.any(Number)
      ])

      // What a Perl supervisor adds is kept through the worker's next report.
      const measured = recorded("_sync/workers/set")[1]
      yield* replay({ ...measured, payload: measured.payload.replace("1797732404.93759", `${Date.now() / 1000}`) })
      const workers = ask("_bkpr.supervisor", recorded("get_workers_status")[0])
      yield* eventually(Effect.map(workers, ([{ mem }]) => mem === 10880))
      yield* replay(recorded("worker_status")[0])
      const rates = { cps: 0, nps: 0, err: 0, load: 0.01, mem: 10880, cpu: 2.6 }
      expect(yield* workers).toEqual([{
        class: "Shop::Worker",
        host: "vm",
        pool: "shop",
        pid: 9876,
        queue: ["shop.cart"],
        ...rates
      }])
      expect(yield* ask("_bkpr.supervisor", recorded("get_services_status")[0])).toEqual({
        "Shop::Worker": { count: 1, ...rates }
      })

      yield* pool.has({ worker: "Shop::Worker", state: "ready", pid: 1 })
      yield* replay(recorded("restart_workers")[0])
      yield* eventually(() => expect(pool.orders).toEqual([{ worker: "Shop::Worker", delay: 0 }]))
      yield* replay(recorded("worker_exit")[0])
      expect(yield* workers).toEqual([])
      const own = {
        class: "Beekeeper::Service::Supervisor::Worker",
        queue: expect.arrayContaining(["_bkpr.supervisor", "_bkpr.logtail"])
      }
      yield* eventually(
        Effect.map(admin("supervisor.get_workers_status", { class: null }), (all) => expect(all).toMatchObject([own]))
      )
    }))

  it.live("asks for the right token, drops a killed worker at once, and restarts pools in order", () =>
    on(Bus.layerMemory, function* () {
      const [b, a] = [yield* poolServices("b"), yield* poolServices("a")]
      const status = { ...a.place, class: "w", pid: 7 }
      for (const refused of [
        Client.call("_bkpr.logtail.tail"),
        system("get_workers_status"),
        admin("supervisor.worker_status", status)
      ]) {
        expect(yield* Effect.flip(refused)).toMatchObject({ code: -403 })
      }
      const count = (n: number) =>
        eventually(
          Effect.map(
            Effect.replicateEffect(admin("supervisor.get_workers_status"), 2),
            (lists) => lists.every(({ length }) => length === n)
          )
        )
      yield* a.has({ worker: "w", state: "ready", pid: 7 })
      yield* eventually(
        Effect.map(admin("supervisor.get_workers_status"), (found) => JSON.stringify(found).includes(`"pid":7,`))
      )
      yield* Effect.zipRight(system("worker_status", status), count(3))
      yield* Effect.zipRight(a.has({ worker: "w", state: "crashed" }), count(2))

      yield* BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_workers", { class: "other" }))
      yield* BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_pool", { delay: "0.3" }))
      yield* eventually(() => b.orders.length > 0)
      expect([a.orders, b.orders]).toEqual([
        [{ reloadedAt: expect.any(Number) }],
        [{ reloadedAt: expect.any(Number) }]
      ])
      expect(a.orders[0].reloadedAt).toBeLessThan(b.orders[0].reloadedAt)
      yield* Effect.zipRight(b.close, count(1))
    }).pipe(withPausingClock))

  it("merges the latencies of several workers", () => {
    const both = [[0, 1, 40], [1, 2, 10], [0, 1, 40], [10, 20, 10]] as const
    expect([quantile(both, 0.4), quantile(both, 0.85), quantile(both, 0.99), quantile([], 0.5)]).toEqual([
      0.5,
      1.5,
      19,
      undefined
    ])
  })
})

describe("the log tail", () => {
  it.live("takes Perl's entries, filters them, and survives a pattern that never ends", () =>
    on(peppered, function* () {
      yield* poolServices("p")
      yield* Effect.forEach(recorded("log/").slice(0, 4), replay)
      yield* (yield* Bus.Bus).publish("log/1/x", "no entry")
      const [perls] = JSON.parse(recorded(`"result":[{"level"`)[0].payload).result
      // Entries and questions reach the log tail by different connections.
      yield* eventually(Effect.map(messages({}), (found) => expect(found).toHaveLength(4)))
      expect(yield* ask("_bkpr.logtail", recorded("logtail.tail")[0])).toEqual([{ ...perls, level: 5 }])
      expect(yield* messages({ level: "4", count: "2", service: "^SHOP$", host: null, message: "o" }))
        .toEqual([expect.stringContaining("not authorized"), expect.stringContaining("No handler")])
      expect(yield* messages({ after: perls.tstamp })).toEqual([])

      yield* entry(`${"a".repeat(200)}!`)
      yield* eventually(Effect.map(messages({}), (found) => expect(found).toHaveLength(5)))
      for (const [message, why] of [["^(a+)+$", "too long to match"], ["(", "no regular expression"]]) {
        expect(yield* Effect.flip(messages({ message }))).toMatchObject({
          code: -32602,
          message: expect.stringContaining(why)
        })
      }
      expect(yield* messages({ message: "BOOM" })).toEqual(["boom"])
    }))

  it.live("keeps its bound, reads every bus of the role, and gives a new one what it has", () =>
    on(Bus.layerMemory, function* () {
      const { url } = yield* embedded()
      const old = yield* poolServices("old", { logtail: { buffer_entries: 3 } }, [{
        bus_id: "two",
        bus_role: "backend",
        url
      }])
      const { context } = yield* start(Bus.layer(url))
      yield* eventually(Effect.map(Effect.provide(entry("far", { tstamp: 1 }), context), ({ unheard }) => !unheard))
      yield* eventually(Effect.map(messages({}), (found) => expect(found).toEqual(["far"])))
      yield* Effect.forEach(["1", "2", "3"], (text) => entry(text))
      yield* eventually(Effect.map(messages({}), (found) => expect(found).toEqual(["1", "2", "3"])))
      yield* Effect.zipRight(poolServices("new"), old.close)
      expect(yield* messages({})).toEqual(["1", "2", "3"])
    }).pipe(withPausingClock))
})

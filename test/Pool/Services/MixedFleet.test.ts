import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Layer, Redacted, Schema } from "effect"
import { hostname } from "node:os"
import { statuses } from "../../../src/Cli/internal/BusConnection.js"
import { Authorization, Bus, Client, Method, Service, Worker } from "../../../src/index.js"
import * as DashboardData from "../../../src/Pool/Services/Dashboard/DashboardData.js"
import { methodsOf } from "../../../src/Pool/Services/Registry/Client/ServiceDiscovery.js"
import { rowsOf } from "../../../src/Pool/Services/Registry/Client/StatusRows.js"
import * as BuiltInAuth from "../../../src/Worker/internal/BuiltInAuth.js"
import { eventually } from "../../support/basics.js"
import { isAlive, project } from "../../support/bkpr.js"
import { embedded, serve, start } from "../../support/buses.js"
import { PERL_SUPERVISOR, perlLogTail, perlSinkhole, perlSupervisor } from "../../support/perl/services.js"
import { app } from "../../support/pools.js"
import { test, tester } from "../../support/test.js"
import { admin, poolServices, system } from "./support.js"

const inMemory = tester({ layer: Bus.layerMemory })

const Cart = Service.make("shop.cart", {
  add: Method.call({ params: Schema.Number, result: Schema.Number }),
  emptied: Method.notification()
})
const cart = Worker.layer(Cart, { add: Effect.succeed })

/** A broker, with `bkpr` and a bus of this process on it. */
const site = Effect.gen(function* () {
  const { port, url } = yield* embedded()
  const bkpr = yield* project({ "config/bus.config.json": [{ bus_id: "backend", host: "127.0.0.1", port }] })
  return { url, bkpr, here: Effect.provide((yield* start(Bus.layer(url))).context) }
})

describe.concurrent("beside Perl's supervisor", () => {
  inMemory("a restart signals our workers and never our pool, which our tools still call supervisor", function* () {
    const perl = yield* perlSupervisor({ host: hostname(), pool: "shop" }, { takesReports: false })
    const pool = yield* poolServices("shop")
    yield* system("worker_status", { ...pool.place, class: "cart", pid: 7 })
    // A pool of the earlier release.
    const _bkpr = { startedAt: 1, latency: [], services: [], pool: { processes: [], starting: [], restarts: [] } }
    yield* system("worker_status", { host: "far", pool: "old", class: "supervisor", pid: 8, _bkpr })
    yield* eventually(() => perl.table.size === 3)
    yield* BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_workers", { pool: "shop" }))
    yield* eventually(() => perl.orders.length > 0)
    expect(perl.signalled).toEqual([7])

    const pids = (name: string) =>
      Effect.map(admin("supervisor.get_workers_status", { class: name }), (found) => found.map(({ pid }) => pid))
    expect([yield* pids("supervisor"), yield* pids(PERL_SUPERVISOR)]).toEqual([[process.pid, 8], [process.pid]])
    const rows = [{ class: "supervisor", count: 2 }, { class: "cart", count: 1 }]
    expect(rowsOf(yield* statuses({}), false)).toMatchObject(rows)
    expect((yield* (yield* DashboardData.make).state("", 0)).fleet!.workers).toMatchObject(rows)
  })

  test("a restart that signals a real pool's workers replaces them, and each process reports once", function* () {
    const bkpr = yield* app({ worker: { worker_count: 2 } })
    const pool = yield* bkpr.pool()
    const { call, context } = yield* bkpr.connect
    const here = Effect.provide(context)
    const perl = yield* here(perlSupervisor({ host: hostname(), pool: "app" }, { takesReports: false }))
    yield* eventually(() => perl.table.size === 3)
    const before = (yield* bkpr.status).children.map(({ pid }) => pid)
    yield* here(BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_workers", { pool: "app" })))
    yield* eventually(() => perl.orders.length > 0)
    expect(perl.signalled.toSorted()).toEqual(before.toSorted())
    for (const pid of before.filter(isAlive)) process.kill(pid, "SIGTERM")
    yield* eventually(Effect.map(here(statuses({})), (found) => {
      expect(found.map((each) => `${each.pool} ${each.class}`).sort())
        .toEqual(["app probe", "app probe", "app supervisor"])
      expect(found.filter(({ pid }) => before.includes(pid))).toEqual([])
    }))
    expect([before.includes((yield* call("who")).pid), isAlive(pool.pid)]).toEqual([false, true])
  })

  test("restart-workers counts both kinds of worker under one pool name, and spaces Perl's signals", function* () {
    const { bkpr, here } = yield* site
    const pool = yield* here(poolServices("shop"))
    const perl = yield* here(perlSupervisor(pool.place, { takesReports: false }))
    yield* pool.has({ worker: "cart", state: "ready", pid: 7 })
    yield* here(system("worker_status", { ...pool.place, class: "Shop::Worker", pid: 8 }))
    const restart = yield* bkpr.start(["restart-workers", "--pool", "shop"])
    expect((yield* restart.waitFor(/Restart (.*)\? /))[1]).toBe(`2 workers in ${hostname()}:shop`)
    restart.child.stdin!.write("y\n")
    yield* eventually(() => expect(perl.orders).toMatchObject([{ delay: 2 }]))
    yield* here(system("worker_status", { ...pool.place, class: "Shop::Worker", pid: 9 }))
    expect(yield* restart.exit).toMatchObject({ code: 0, stdout: expect.stringContaining("pid 9 is ready") })
  })
})

// One at a time: the second keeps this process, and so the broker of the first, too busy for a command's patience.
describe("the log", () => {
  const entries = ["paid /cart/7", "größe", "a|b", ...Array.from({ length: 300 }, (_, n) => `line ${n}`)]
    .map((message, tstamp) => ({ level: "4", service: "shop", host: "vm", pool: "shop", pid: "1", message, tstamp }))
  const none = { level: 9, host: "", pool: "", service: "", message: "" }

  test("on Perl's log tail takes empty filters, and patterns that Perl refuses", function* () {
    const { bkpr, here } = yield* site
    const { crashes } = yield* here(perlLogTail(entries))
    const monitor = yield* here(DashboardData.make)
    const found = (query: object) =>
      here(Effect.map(monitor.log({ ...none, ...query }), (list) => list.map(({ message }) => message)))
    expect(yield* found({})).toEqual(entries.slice(-200).map(({ message }) => message))
    expect(yield* found({ message: "^paid /|ö", host: "v." })).toEqual(["paid /cart/7", "größe"])
    expect(yield* found({ service: "^shop$" })).toHaveLength(200)
    expect(yield* Effect.flip(found({ message: "(" }))).toContain("is no regular expression")
    const { stderr, stdout } = yield* bkpr.run(["log", "-m", "^line 1\\d$", "--host", "", "-n", "2", "--json"])
    expect(stderr).toBe("")
    expect(stdout.trim().split("\n").map((line) => JSON.parse(line).message)).toEqual(["line 18", "line 19"])
    expect(crashes).toEqual([])
    expect(yield* found({ message: "paid[]?" })).toEqual(["paid /cart/7"])
  })

  inMemory("on ours has such a pattern applied to all that it keeps", function* () {
    yield* poolServices("shop")
    const bus = yield* Bus.Bus
    for (const params of [entries[0], ...Array(5_100).fill(entries[3])])
      yield* bus.publish("log/4/shop", JSON.stringify({ jsonrpc: "2.0", method: "error", params }))
    yield* bus.publish("log/4/shop", JSON.stringify({ params: entries[2] }))
    const monitor = yield* DashboardData.make
    yield* eventually(Effect.map(
      monitor.log({ ...none, message: "^paid|^a" }),
      (found) => expect(found.map(({ message }) => message)).toEqual(["paid /cart/7", "a|b"])
    ))
  })
})

describe.concurrent("a worker outside any pool", () => {
  const forms = {
    "Worker.run, with its bus inside the layer": (layer) => Worker.run(layer),
    "a bare layer": (layer) => Layer.launch(layer)
  }
  for (const [name, run] of Object.entries(forms)) {
    test(`gets its calls back from Perl's sinkhole, and reports its exit: ${name}`, function* () {
      const { here, url } = yield* site
      const { signalled, table } = yield* here(perlSupervisor({ host: hostname(), pool: "shop" }))
      const sinkhole = yield* here(perlSinkhole("shop.cart"))
      const other = Worker.layer(Service.make("shop.till", { open: Method.call() }), { open: () => Effect.void })
      const worker = yield* Effect.forkScoped(
        run(Layer.merge(cart, other).pipe(Layer.provide([Authorization.allowAll, Bus.layer(url)])))
      )
      yield* eventually(() =>
        expect([...table.values()].map(({ pid, queue }) => [pid, queue.toSorted()]))
          .toEqual([[process.pid, ["shop.cart", "shop.till"]]])
      )
      yield* sinkhole.withdrawn
      const { add } = yield* here(Client.make(Cart))
      expect(yield* Effect.forEach([1, 2, 3, 4], (n) => add(n))).toEqual([1, 2, 3, 4])
      yield* here(BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_workers", {})))
      yield* Fiber.interrupt(worker)
      yield* eventually(() => table.size === 0)
      expect(signalled).toEqual([])
    })
  }

  test("shows in top and services, where one that takes only notifications is listed apart", function* () {
    const { bkpr, here, url } = yield* site
    yield* here(poolServices("shop"))
    const Heard = Service.make("shop.cart", { emptied: Cart.methods.emptied })
    yield* serve(Layer.provide(Worker.layer(Heard, { emptied: () => Effect.void }), Bus.layer(url)))
    const server = yield* serve(Layer.provide(cart, Bus.layer(url)))
    const reported = (count: number) => eventually(here(Effect.map(statuses({}), ({ length }) => length === count)))
    yield* reported(3)
    const [top, services] = yield* Effect.all([bkpr.run(["top"]), bkpr.run(["services"])], { concurrency: 2 })
    expect(top.stdout).toMatch(/\nshop\.cart +2 .*\nsupervisor +1 /)
    expect(services.stdout).toMatch(/^shop\.cart {2}1 worker, 1 listener \(notifications only\)\n +call +add\(/)

    // Perl's sinkhole lists the service too, and is no worker of it.
    const sinkhole = { class: "Beekeeper::Service::Sinkhole::Worker", host: "h", pool: "p", pid: 1 }
    yield* Effect.zipRight(server.close, reported(2))
    yield* here(system("worker_status", { ...sinkhole, queue: ["shop.cart"] }))
    const { fleet } = yield* here(Effect.flatMap(DashboardData.make, (monitor) => monitor.state("", 0)))
    expect(fleet!.services).toMatchObject([{ name: "shop.cart", workers: 0, listeners: 1 }])
  })

  /** Each service that joins has the process report at once. */
  const join = (name: string) => serve(Worker.layer({ ...Cart, name }, { add: Effect.succeed }))

  /** A refusal that comes after the report's wait of a second is missed, so the next may be needed. */
  const fallsSilent = (logs: Array<string>, settled: Effect.Effect<unknown>) =>
    Effect.exists(["x", "y", "z"], (name) => {
      const before = logs.length
      return Effect.map(Effect.zipRight(join(name), settled), () => logs.length === before)
    })

  test("says once that its auth_salt is not the supervisors', and stops filling their log", function* (logs) {
    const { url } = yield* embedded()
    const here = Effect.provide((yield* start(Bus.layer({ url, authSalt: Redacted.make("pepper") }))).context)
    yield* here(poolServices("shop"))
    const there = Effect.provide((yield* start(Bus.layer(url))).context)
    yield* there(Effect.forEach(["a", "b"], join))
    const warnings = () => logs.filter((line) => line.includes("auth_salt")).length
    yield* eventually(() => warnings() > 0)
    expect(logs).toContainEqual(expect.stringMatching(/worker_status.*Not authorized/i))
    const settled = here(admin("supervisor.get_workers_status"))
    expect([yield* there(fallsSilent(logs, settled)), warnings()]).toEqual([true, 1])
  })

  test("serves where its login may not report, and stops filling the broker's log", function* (logs) {
    const password = Redacted.make("p")
    const write = ["req/backend/a", "req/backend/_bkpr/control/#", "priv/#", "msg/#"]
    const { url } = yield* embedded({ users: { me: { password, write } } })
    const here = Effect.provide((yield* start(Bus.layer({ url, username: "me", password }))).context)
    yield* here(join("a"))
    expect(yield* here(Client.call("a.add", 1))).toBe(1)
    expect(yield* here(fallsSilent(logs, Client.call("a.add", 1)))).toBe(true)
    expect([...new Set(logs)]).toEqual([expect.stringMatching(/^Broker: refused.*supervisor/)])
  })

  inMemory("takes no turn among the pools that reload one after another", function* () {
    const pool = yield* poolServices("shop")
    yield* Effect.forkScoped(Worker.run(Layer.provide(cart, Authorization.allowAll)))
    yield* eventually(Effect.map(statuses({}), ({ length }) => length === 2))
    yield* BuiltInAuth.withToken("BKPR_ADMIN")(Client.notify("_bkpr.supervisor.restart_pool", { delay: 3_600 }))
    yield* eventually(() => pool.orders.length === 1)
  })

  inMemory("that has stopped taking calls describes only its notifications", function* () {
    yield* poolServices("shop")
    const listener = Worker.layer(Cart, {
      add: (n) => Effect.as(Worker.stopAccepting(Cart, "calls"), n),
      emptied: () => Effect.void
    })
    yield* Effect.forkScoped(Worker.run(Layer.provide(listener, Authorization.allowAll)))
    const names = Effect.flatMap(statuses({}), (found) => methodsOf("shop.cart", found, "30 seconds"))
    const describes = (...wanted: Array<string>) =>
      eventually(Effect.map(names, (methods) => expect(methods?.map(({ name }) => name)).toEqual(wanted)))
    yield* describes("add", "emptied")
    yield* Client.call("shop.cart.add", 1)
    yield* describes("emptied")
  })
})

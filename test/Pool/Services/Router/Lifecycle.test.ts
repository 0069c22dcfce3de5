import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Layer, Stream } from "effect"
import * as DroppedRequests from "../../../../src/Bus/internal/DroppedRequests.js"
import { Bus, Router, Worker } from "../../../../src/index.js"
import { CurrentWorker, WorkerRuntime } from "../../../../src/Worker/Serving/WorkerRuntime.js"
import { eventually } from "../../../support/basics.js"
import { project } from "../../../support/bkpr.js"
import { start, take } from "../../../support/buses.js"
import { busAt } from "../../../support/perl/cache.js"
import {
  appWorker,
  backendBus,
  client,
  kinds,
  range,
  relay,
  router,
  routerLogin,
  site,
  tagOf
} from "../../../support/routing.js"
import { tester } from "../../../support/test.js"

// A router that stands still for 1.5 s loses its lease, and its peers take it for gone.
const test = tester({ onPausingClock: true })

/** Keeps 20 calls in flight. `stop` fails where any call did. */
const load = (call) =>
  Effect.gen(function* () {
    let [sent, isRunning] = [0, true]
    const one = Effect.suspend(() => {
      const n = sent++
      return Effect.map(call(n), (result) => expect(result).toBe(n))
    })
    const loop = Effect.repeat(one, { while: () => isRunning })
    const fiber = yield* Effect.fork(Effect.all(range(20).map(() => loop), { concurrency: 20 }))
    const goesOn = Effect.flatMap(Effect.sync(() => sent), (from) => eventually(() => sent > from + 100))
      .pipe(Effect.raceFirst(Fiber.join(fiber)))
    yield* goesOn
    return { goesOn, stop: Effect.zipRight(goesOn, Effect.suspend(() => (isRunning = false, Fiber.join(fiber)))) }
  })

const hasLeft = (app) => eventually(Effect.map(tagOf(app.echo(1)), (tag) => tag === "MethodNotAvailable"))

describe.for(kinds)("a router's life on $name", (kind) => {
  const test = tester({ skip: kind.skip, onPausingClock: true })

  test("replacing routers under load loses no call, and breaks no stream", function* () {
    const { addRouter, client, routers } = yield* site(kind, {}, 2)
    const { app } = yield* client
    const traffic = yield* load(app.echo)
    const [items, replaced] = [[], yield* Effect.makeLatch()]
    const read = (n) => items.push(n - 1) === 100 ? replaced.await : Effect.void
    const reading = yield* Effect.fork(Stream.runForEach(app.count(200), read))
    yield* eventually(() => items.length > 0)
    yield* routers[0].close
    yield* traffic.goesOn
    const next = yield* addRouter()
    yield* routers[1].close
    yield* replaced.open
    yield* Fiber.join(reading)
    expect(items).toEqual(range(200))
    yield* traffic.stop
    yield* next.close
  })

  test(
    "the last routers stop only once their calls are answered, and an idempotent call waits for the next",
    function* (logs) {
      const { addRouter, client, routers, worker } = yield* site(kind, {}, 2)
      const { app } = yield* client
      const slow = yield* Effect.fork(Effect.forEach(range(30), (n) => app.wait(n), { concurrency: 30 }))
      const cancelled = yield* Effect.fork(app.wait("cancelled"))
      yield* eventually(() => worker.events.length === 31)
      const stopping = yield* Effect.fork(Effect.all(routers.map(({ close }) => close), { concurrency: 2 }))
      yield* hasLeft(app)
      yield* Fiber.interrupt(cancelled)
      yield* eventually(() => worker.events.includes("interrupted cancelled"))
      const waiting = yield* Effect.fork(app.retried("later"))
      yield* worker.latch.open
      expect(yield* Fiber.join(slow)).toEqual(range(30))
      yield* Fiber.join(stopping)
      yield* addRouter()
      expect(yield* Fiber.join(waiting)).toBe("later")
      expect(logs).toEqual([])
    }
  )

  test("a client whose frontend is lost goes on at another, and the router returns to the first", function* () {
    const [backend, one, two] = [yield* kind.backend(), yield* kind.frontend(), yield* kind.frontend()]
    const worker = yield* appWorker(backendBus(backend.url))
    yield* router(backendBus(backend.url), { frontends: [routerLogin(one.url, 1), routerLogin(two.url, 2)] })
    const users = [yield* client([one.url, two.url]), yield* client(one.url), yield* client(two.url)]
    const [roaming] = users
    const requests = (yield* worker.bus.subscribe("req/backend/app")).messages
    yield* roaming.app.login("ann")
    const isOnOne = (yield* take(requests, 1))[0].userProperties.addr.endsWith("@frontend-1")
    const [lost, stranded] = isOnOne ? [one, users[1]] : [two, users[2]]
    yield* stranded.app.login("bob")
    yield* lost.kill
    yield* eventually(Effect.map(roaming.app.whoami(undefined, { timeout: 1000 }), (who) => who === "token-ann"))
    yield* worker.app.news("found you", { address: "frontend.ann" })
    yield* eventually(() => roaming.news.includes("found you"))
    yield* kind.frontend(lost.ports)
    yield* eventually(Effect.map(stranded.app.whoami(undefined, { timeout: 1000 }), (who) => who === "token-bob"))
  })

  test(
    "a pool's only router keeps its sessions and loses no idempotent call through a kill, a reload and a restart",
    function* () {
      const { backend, client, frontend, worker } = yield* site(kind, {}, 0)
      const bkpr = yield* project({
        "config/bus.config.json": [
          { bus_id: "backend-1", bus_role: "backend", url: backend.url, default: 1 },
          { bus_id: "frontend-1", bus_role: "frontend", url: frontend.url, username: "router", password: "secret" }
        ],
        "config/pool.config.json": [{
          pool_id: "edge",
          workers: { "Beekeeper::Service::Router::Worker": { shutdown_wait: 0, rate_limit: 0, expose: ["app"] } }
        }]
      })
      const pool = yield* bkpr.pool()
      const { children } = JSON.parse((yield* bkpr.run(["check", "--json"])).stdout)
      const { app } = yield* client
      yield* app.login("ann")
      yield* worker.latch.open
      const idempotent = yield* load(app.retried)
      process.kill(children.find(({ worker }) => worker.includes("Router")).pid, "SIGKILL")
      yield* idempotent.goesOn
      yield* idempotent.stop
      expect(yield* app.whoami()).toBe("token-ann")
      if (kind !== kinds[0]) return

      const plain = yield* load(app.echo)
      expect(yield* bkpr.run(["reload"])).toMatchObject({ code: 0 })
      yield* plain.stop
      expect(yield* app.whoami()).toBe("token-ann")
      yield* pool.kill("SIGTERM")
      expect((yield* pool.exit).stdout).not.toContain("grace period")
      yield* bkpr.pool()
      expect(yield* app.whoami()).toBe("token-ann")
    }
  )
})

describe("a router", () => {
  test("that dies beside another loses no idempotent call and no session", function* () {
    const kind = kinds.findLast(({ skip }) => !skip)
    // The dead one never says which responses it had delivered, so the other would wait for them on its stop.
    const impatient = Effect.provideService(CurrentWorker, new WorkerRuntime({ gracePeriod: 0 }))
    const { addRouter, backend, client, frontend, worker } = yield* site(kind, {}, 0)
    yield* impatient(addRouter())
    const links = [yield* relay(backend.url), yield* relay(frontend.url)]
    yield* addRouter({ frontends: [routerLogin(links[1].url)] }, links[0].url)
    const { app } = yield* client
    yield* app.login("ann")
    yield* worker.latch.open
    const traffic = yield* load(app.retried)
    for (const link of links) yield* link.cut
    yield* traffic.stop
    expect(yield* app.whoami()).toBe("token-ann")
    yield* app.logout()
    expect(yield* app.whoami()).toBe(null)
  })

  test("that finds no other has idempotent calls sent again, which a broker may have dropped", function* () {
    const { addRouter, client, frontend, worker } = yield* site(kinds[0], {}, 0)
    const { app } = yield* client
    yield* worker.latch.open
    const call = yield* Effect.scoped(Effect.gen(function* () {
      const swallower = yield* busAt(routerLogin(frontend.url))
      const { messages } = yield* swallower.subscribe(["req/backend-1", "req/backend-2"])
      return yield* Effect.zipLeft(Effect.fork(app.retried("again", { timeout: "30 seconds" })), take(messages, 1))
    }))
    yield* addRouter()
    expect(yield* Fiber.join(call)).toBe("again")
  })

  test("starts without a frontend that is away, and is ready only while it can forward", function* () {
    const { backend, frontend } = yield* site(kinds[0], {}, 0)
    const away = yield* relay(frontend.url)
    yield* away.cut
    const host = new WorkerRuntime({})
    yield* start(
      Router.layer({ frontends: [routerLogin(frontend.url), routerLogin(away.url, 2)], shutdownWait: 0 }).pipe(
        Layer.provide([Bus.layer(backendBus(backend.url)), Layer.succeed(CurrentWorker, host)])
      )
    )
    const [served, ...others] = host.services
    expect([served.service.name, others]).toEqual(["_bkpr.router", []])
    yield* eventually(() => served.isReady())
    yield* frontend.kill
    yield* eventually(() => !served.isReady())
    yield* kinds[0].frontend(frontend.ports)
    yield* eventually(() => served.isReady())
  })

  test("gives up on a call that never ends when its grace period is over", function* (logs) {
    const { backend, client, frontend, worker } = yield* site(kinds[0], {}, 0)
    const ready = yield* Effect.makeLatch()
    const running = yield* Worker.run(Router.layer({ frontends: [routerLogin(frontend.url)] }), {
      gracePeriod: 0,
      onReady: ready.open
    }).pipe(Effect.provide(Bus.layer(backendBus(backend.url))), Effect.fork)
    yield* ready.await
    yield* Effect.fork((yield* client).app.wait("for ever"))
    yield* eventually(() => worker.events.length === 1)
    const before = DroppedRequests.total()
    yield* Fiber.interrupt(running)
    expect(DroppedRequests.total() - before).toBe(1)
    expect(logs).toEqual([expect.stringContaining("1 routed calls are open")])
    yield* worker.latch.open
  })
})

import { describe, expect } from "@effect/vitest"
import { Effect, Fiber, Option, Redacted, Stream } from "effect"
import { cpSync, readdirSync, statSync } from "node:fs"
import { join } from "node:path"
import { Client, RemoteSession, Service, Worker } from "../../../../src/index.js"
import * as BuiltInAuth from "../../../../src/Worker/internal/BuiltInAuth.js"
import { eventually, tempDir } from "../../../support/basics.js"
import { serve, take } from "../../../support/buses.js"
import { adjustableClock, HOUR } from "../../../support/clocks.js"
import {
  App,
  appWorker,
  backendBus,
  client,
  identities,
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

describe.for(kinds)("remote sessions on $name", (kind) => {
  const test = tester({ skip: kind.skip, onPausingClock: true })

  test("are shared by devices, moved, ended one by one and ended everywhere", function* () {
    const { client, worker } = yield* site(kind, {}, 2)
    const devices = [yield* client, yield* client, yield* client]
    const [phone, laptop, tablet] = devices
    const tell = (name, text, ...hearers) =>
      Effect.zipRight(
        worker.app.news(text, { address: name }),
        eventually(() => hearers.every(({ news }) => news.includes(text)))
      )
    for (const { app } of devices) yield* app.login("ann")
    yield* tell("frontend.ann", "to three", ...devices)
    yield* tablet.app.login("bob")
    yield* tell("frontend.ann", "to two", phone, laptop)
    yield* tell("frontend.bob", "to bob", tablet)
    yield* phone.app.logout()
    yield* tell("frontend.ann", "to one", laptop)
    yield* tablet.app.kick("ann")
    yield* eventually(() => laptop.news.includes("farewell"))
    yield* tell("frontend.ann", "to none")
    yield* tell("frontend", "to all", ...devices)
    expect(yield* Effect.forEach(devices, ({ app }) => identities(app))).toEqual([[null], [null], ["token-bob"]])
    expect(devices.map(({ news }) => news)).toEqual([
      ["to three", "to two", "to all"],
      ["to three", "to two", "to one", "farewell", "to all"],
      ["to three", "to bob", "to all"]
    ])
  })

  test("take effect before the reply at every router of two backends, and outlive one backend", function* () {
    const [one, two, frontend] = [yield* kind.backend(), yield* kind.backend(), yield* kind.frontend()]
    const frontends = [routerLogin(frontend.url)]
    const [buses, slow] = [
      [backendBus(one.url, 1), backendBus(two.url, 2)],
      [yield* relay(one.url), yield* relay(two.url)]
    ]
    const workers = yield* Effect.forEach(buses, appWorker)
    yield* Effect.all([
      router(buses[0], { frontends, backends: [buses[1]] }),
      router(buses[1], { frontends, backends: [buses[0]] }),
      // This one hears of everything late, and of its frontend's requests at once.
      router(backendBus(slow[1].url, 2), { frontends, backends: [backendBus(slow[0].url, 1)] })
    ], { concurrency: 3 })
    const { app, news } = yield* client(frontend.url)
    for (const link of slow) yield* link.lag(40)
    for (const round of range(4)) {
      yield* app.login(`user-${round}`)
      expect(yield* identities(app)).toEqual([`token-user-${round}`])
      yield* app.logout()
      expect(yield* identities(app)).toEqual([null])
    }
    for (const link of slow) yield* link.lag(0)

    const count = (event) => workers.map(({ events }) => events.filter((each) => each.startsWith(event)).length)
    const calls = yield* Effect.forEach(range(12), (n) => Effect.fork(app.wait(n)))
    yield* eventually(() => count("started")[0] + count("started")[1] === 12)
    expect(count("started")).not.toContain(0)
    yield* Fiber.interruptAll(calls)
    yield* eventually(() => expect(count("interrupted")).toEqual(count("started")))

    yield* app.login("ann")
    const inFlight = yield* Effect.fork(Effect.forEach(range(12), (n) => app.retried(n), { concurrency: 12 }))
    yield* eventually(() => count("started")[0] + count("started")[1] === 24)
    yield* one.kill
    yield* workers[1].latch.open
    expect(yield* Fiber.join(inFlight)).toEqual(range(12))
    yield* workers[0].latch.open
    expect(yield* identities(app)).toEqual(["token-ann"])
    yield* app.login("bob")
    expect(yield* identities(app)).toEqual(["token-bob"])
    yield* workers[1].app.news("still there", { address: "frontend.bob" })
    yield* eventually(() => news.includes("still there"))
    // Its worker still has answers to send.
    yield* kind.backend(one.port)
    yield* workers[0].close
  })
})

describe("remote sessions", () => {
  test("are not used by a router that has been out of touch, until it has caught up", function* () {
    const { addRouter, backend, client, worker } = yield* site()
    const { app, id } = yield* client
    yield* app.login("ann")
    const link = yield* relay(backend.url)
    yield* addRouter({}, link.url)
    yield* link.pause
    // The stalled router may be dealt the request. Then a second one goes to the other, as the first is outstanding.
    const unbind = worker.run(BuiltInAuth.withToken("BKPR_ROUTER")(Client.call("_bkpr.router.unbind", { caller_id: id })))
    yield* Effect.raceAll([unbind, unbind])
    const { messages } = yield* worker.bus.subscribe("req/backend/app")
    const seen = yield* Effect.fork(identities(app))
    yield* take(messages, 1)
    yield* link.resume
    expect(yield* Fiber.join(seen)).toEqual([null])
  })

  test("can be ended in bulk, without each logout waiting for a search for Perl's routers", function* () {
    const { client, worker } = yield* site()
    const { app } = yield* client
    yield* app.login("user-599")
    const { messages } = yield* worker.bus.subscribe("req/backend/_bkpr/router", { qos: 0 })
    const end = (n) => RemoteSession.unbindAddress(`frontend.user-${n}`)
    yield* worker.run(Effect.forEach(range(600), end, { concurrency: "unbounded" }))
    expect(yield* identities(app)).toEqual([null])
    yield* app.login("last")
    const calls = yield* Stream.runCollect(Stream.takeUntil(messages, ({ text }) => text.includes("frontend.last")))
    const relayed = [...calls].map(({ text }) => JSON.parse(text).params).filter((params) => params._bkpr_relayed)
    expect(new Set(relayed.map(({ address }) => address)).size).toBeLessThan(300)
  })

  test("reach a router that starts later", function* () {
    const { addRouter, client, routers } = yield* site()
    const { app } = yield* client
    yield* app.login("ann")
    yield* addRouter()
    yield* routers[0].close
    expect(yield* app.whoami()).toBe("token-ann")
  })

  test("outlive a crash of the only router, and so do logouts, in files that only their owner can read", function* () {
    const [folder, atCrash] = [yield* tempDir, yield* tempDir]
    const { addRouter, client, routers } = yield* site(kinds[0], { sessionFile: join(folder, "saved") })
    const [ann, bob] = [yield* client, yield* client]
    yield* ann.app.login("ann")
    yield* routers[0].close
    const second = yield* addRouter()
    expect(yield* ann.app.whoami()).toBe("token-ann")
    yield* bob.app.login("bob")
    yield* ann.app.logout()
    cpSync(folder, atCrash, { recursive: true })
    yield* second.close
    yield* addRouter({ sessionFile: join(atCrash, "saved") })
    expect([yield* ann.app.whoami(), yield* bob.app.whoami()]).toEqual([null, "token-bob"])
    expect(new Set(readdirSync(folder).map((name) => statSync(join(folder, name)).mode & 0o777))).toEqual(
      new Set([0o600])
    )
  })

  test("end when idle, and not while in use", function* () {
    const clock = yield* adjustableClock
    const { addRouter, client, worker } = yield* site(kinds[0], { sessionTimeout: "1000 seconds" }, 0)
    yield* clock.on(addRouter())
    const [idle, busy, reader] = [yield* client, yield* client, yield* client]
    const control = "req/backend/_bkpr/control/app"
    const { messages } = yield* worker.bus.subscribe(control)
    yield* reader.app.login("reader")
    yield* idle.app.login("idle")
    yield* busy.app.login("busy")
    for (let round = 0; round < 3; round++) {
      yield* clock.pass(900_000)
      // The router's lease runs out as well, and it takes no requests until it has another.
      expect(yield* eventually(busy.app.whoami())).toBe("token-busy")
      // What the reader of an open stream sends.
      yield* reader.bus.publish(control, `{"id":9,"read":0}`, { responseTopic: `priv/${reader.id}` })
      yield* take(messages, 1)
    }
    expect(yield* eventually(reader.app.whoami())).toBe("token-reader")
    expect(yield* eventually(idle.app.whoami())).toBe(null)
  })

  for (const step of [-HOUR, HOUR]) {
    test(`go on, and can be ended, when the wall clock steps by ${step} ms`, function* () {
      const clock = yield* adjustableClock
      const { addRouter, client } = yield* site(kinds[0], {}, 0)
      yield* clock.on(Effect.all([addRouter(), addRouter()], { concurrency: 2 }))
      const [ann, bob] = [yield* client, yield* client]
      yield* Effect.all([ann.app.login("ann"), bob.app.login("bob"), clock.step(step), bob.app.logout()])
      expect([yield* identities(ann.app), yield* identities(bob.app)]).toEqual([["token-ann"], [null]])
    })
  }

  test("are all that a router vouches for, and a binding of a wrong type is named", function* () {
    const { client, worker } = yield* site()
    const Seen = Service.make("seen", { by: App.methods.echo, bind: App.methods.echo })
    yield* worker.run(serve(Worker.layer(Seen, {
      by: (_, { auth, vouchedBy }) =>
        Effect.succeed([Option.getOrNull(Option.map(auth, Redacted.value)), `${vouchedBy}`]),
      bind: (binding) => Effect.map(Effect.flip(RemoteSession.bind(binding)), ({ data }) => data)
    })))
    const { app, run } = yield* client
    const claiming = Client.withAuth(Client.call("seen.by"), Redacted.make("admin"))
    expect(yield* run(claiming)).toEqual([null, "undefined"])
    yield* app.login("ann")
    expect(yield* run(claiming)).toEqual(["token-ann", "router"])
    expect(yield* worker.run(claiming)).toEqual(["admin", "undefined"])
    expect(yield* run(Client.call("seen.bind", { auth: "plain" }))).toBe("auth is a string: expected a Redacted")
  })

  test("refuse what cannot be bound, and callers without the token", function* () {
    const { worker } = yield* site()
    expect(yield* tagOf(worker.run(RemoteSession.bind({ auth: Redacted.make("x") })))).toBe("InvalidRequest")
    expect(yield* tagOf(worker.run(RemoteSession.unbind))).toBe("InvalidRequest")
    for (const address of ["frontend", "frontend.a b", "other.ann"]) {
      expect(yield* tagOf(worker.run(RemoteSession.unbindAddress(address)))).toBe("InvalidParams")
    }
    const id = "a".repeat(22)
    const bind = (more) =>
      Client.call("_bkpr.router.bind", { caller_id: id, caller_addr: `priv/${id}@frontend-1`, ...more })
    const asRouter = (effect) => worker.run(BuiltInAuth.withToken("BKPR_ROUTER")(effect))
    expect(yield* tagOf(worker.run(bind({})))).toBe("NotAuthorized")
    expect(yield* asRouter(bind({ auth_data: 7, address: null }))).toBe(1)
    const error = yield* Effect.flip(asRouter(bind({ auth_data: "top\nsecret" })))
    expect([error._tag, error.message.includes("secret")]).toEqual(["InvalidParams", false])
    expect(yield* asRouter(bind({ auth_data: "x".repeat(8192) }))).toBe(1)
    expect(yield* tagOf(asRouter(bind({ auth_data: "x".repeat(8193) })))).toBe("InvalidParams")
    expect(yield* tagOf(asRouter(bind({ caller_id: "b".repeat(22) })))).toBe("InvalidParams")
  })
})

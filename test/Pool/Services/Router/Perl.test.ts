import { describe, expect } from "@effect/vitest"
import { Chunk, Effect, Fiber, Redacted, Stream } from "effect"
import { join } from "node:path"
import * as DroppedRequests from "../../../../src/Bus/internal/DroppedRequests.js"
import { RemoteSession } from "../../../../src/index.js"
import * as BuiltInAuth from "../../../../src/Worker/internal/BuiltInAuth.js"
import { CurrentWorker, WorkerRuntime } from "../../../../src/Worker/Serving/WorkerRuntime.js"
import { eventually, tempDir } from "../../../support/basics.js"
import { rawCall, take } from "../../../support/buses.js"
import { busAt, perlCache } from "../../../support/perl/cache.js"
import { perlRouter } from "../../../support/perl/router.js"
import { backendBus, identities, kinds, range, relay, site } from "../../../support/routing.js"
import { test, tester } from "../../../support/test.js"

const besidePerl = (kind) =>
  Effect.gen(function* () {
    const parts = yield* site(kind, {}, 0)
    return { ...parts, perl: yield* perlRouter(parts.backend.url, parts.frontend.url) }
  })

const withGrace = (gracePeriod) => Effect.provideService(CurrentWorker, new WorkerRuntime({ gracePeriod }))

describe.for(kinds)("beside a Perl router on $name, ours", (kind) => {
  const test = tester({ skip: kind.skip })

  test("says that it lacks the earlier sessions, and ends them all the same", function* (logs) {
    const { addRouter, client, perl, worker } = yield* besidePerl(kind)
    const users = yield* Effect.forEach(range(8), () => client)
    for (const [n, { app }] of users.entries()) yield* Effect.repeatN(app.login(`user-${n}`), 2)
    yield* addRouter()
    expect(logs).toEqual([expect.stringMatching(/beside a Perl router, and has no dump of its sessions/)])
    yield* addRouter()
    for (const [n, { app, id }] of users.entries()) {
      yield* n < 4 ? worker.run(RemoteSession.unbindAddress(`frontend.user-${n}`)) : app.logout()
      if (n < 4) expect(perl.sessions.contents()[id]).toBe(undefined)
    }
    yield* eventually(() => expect(perl.sessions.contents()).toEqual({}))
    for (const { app } of users) expect(yield* identities(app)).toEqual([null])
  })

  test("keeps frames from it, so that each stream is whole", function* () {
    const { addRouter, client, perl, worker } = yield* besidePerl(kind)
    yield* addRouter()
    const { app, connection, id } = yield* client
    const bare = []
    yield* connection.subscribe(`priv/${id}`, { qos: 0 }, {
      onMessage: ({ payload, userProperties }) =>
        userProperties?.length ? undefined : bare.push(JSON.parse(Buffer.from(payload)).result)
    })
    const { messages } = yield* worker.bus.subscribe("req/backend/app")
    const streams = yield* Effect.forEach(range(12), () => Effect.map(Stream.runCollect(app.count(5)), Chunk.toArray))
    expect(streams).toEqual(range(12).map(() => [1, 2, 3, 4, 5]))
    // What comes without properties is a whole answer to any client, so each must be one.
    expect(bare).toEqual(range(perl.requests).map(() => [1, 2, 3, 4, 5]))
    const topics = (yield* take(messages, 12)).map(({ responseTopic }) => responseTopic)
    expect(topics.filter((topic) => topic === "res/frontend-1-frames")).toHaveLength(12 - perl.requests)
    expect([0, 12]).not.toContain(perl.requests)

    // Far past the window, so the reader's reports have to cross too.
    for (const to of [200, 201, 202, 203]) expect(yield* Stream.runCount(app.count(to))).toBe(to)
  })

  test("stops without waiting for calls whose responses Perl has carried, or will", function* (logs) {
    const { addRouter, client, worker } = yield* besidePerl(kind)
    const ours = yield* withGrace("20 seconds")(addRouter())
    const { app } = yield* client
    yield* Effect.forEach(range(40), (n) => app.echo(n), { concurrency: 4 })
    const open = yield* Effect.fork(Effect.forEach(range(8), (n) => app.wait(n), { concurrency: 8 }))
    yield* eventually(() => worker.events.length === 8)
    const before = DroppedRequests.total()
    yield* ours.close
    expect([logs.filter((line) => /grace period/.test(line)), DroppedRequests.total()]).toEqual([[], before])
    yield* worker.latch.open
    expect(yield* Fiber.join(open)).toEqual(range(8))
  })
})

describe("beside a Perl router, ours", () => {
  test("fails a logout by address that Perl does not confirm", function* (logs) {
    const { addRouter, perl, worker } = yield* besidePerl(kinds[0])
    yield* addRouter()
    perl.refusesUnbinds = true
    const unbind = Effect.flip(worker.run(RemoteSession.unbindAddress("frontend.ann")))
    const errors = yield* Effect.all([unbind, unbind], { concurrency: 2 })
    expect(errors).toContainEqual(
      expect.objectContaining({ _tag: "InternalError", data: expect.stringContaining("did not confirm") })
    )
    expect(logs).toContainEqual(expect.stringContaining("Perl's router did not confirm the logout"))
  })

  test("does not bring a session back from its file that Perl has ended meanwhile", function* (logs) {
    const { addRouter, client, perl } = yield* besidePerl(kinds[0])
    const sessionFile = join(yield* tempDir, "saved")
    const first = yield* addRouter({ sessionFile })
    const { app } = yield* client
    yield* app.login("ann")
    yield* eventually(Effect.map(identities(app), (all) => expect(all).toEqual(["token-ann"])))
    yield* Effect.all([first.close, app.logout()])
    logs.length = 0
    yield* addRouter({ sessionFile })
    expect([yield* identities(app), perl.sessions.contents()]).toEqual([[null], {}])
    expect(logs).toEqual([expect.stringContaining("beside a Perl router")])
  })

  test("says that it has used its file, where Perl's routers are only on another bus", function* (logs) {
    const { addRouter, backend, client, routers } = yield* site(kinds[0], { sessionFile: join(yield* tempDir, "s") })
    yield* Effect.all([(yield* client).app.login("ann"), routers[0].close])
    yield* perlCache(yield* busAt(backendBus(backend.url)), "router", { hasTwoBuses: true })
    yield* addRouter()
    expect(logs).toEqual([expect.stringMatching(/has restored sessions .* Perl had ended/)])
  })

  test("says after a lost connection that it may have missed Perl's logouts", function* (logs) {
    const { addRouter, backend } = yield* besidePerl(kinds[0])
    const link = yield* relay(backend.url)
    yield* addRouter({}, link.url)
    const warnings = () => logs.filter((line) => /logout that Perl took meanwhile/.test(line))
    expect(warnings()).toEqual([])
    yield* Effect.all([link.drop, eventually(() => warnings().length === 1)])
  })

  test("learns a session when Perl renews it, and replaces one that it never learnt", function* () {
    const { addRouter, client, perl } = yield* besidePerl(kinds[0])
    const users = yield* Effect.forEach(range(5), () => client)
    for (const { app } of users) yield* Effect.repeatN(app.login("ann"), 2)
    yield* addRouter()
    const [renewed, ...others] = users
    expect((yield* identities(renewed.app)).sort()).toEqual([null, "token-ann"])
    yield* perl.sessions.touch(renewed.id)
    yield* eventually(Effect.map(identities(renewed.app), (all) => expect(all).toEqual(["token-ann"])))
    for (const { app } of others) yield* app.login("bob")
    yield* eventually(() => others.every(({ id }) => perl.sessions.contents()[id][2] === "token-bob"))
  })

  test("hands its sessions to a Perl router that starts later, and takes over from it", function* () {
    const { backend, client, frontend, worker } = yield* site()
    const [ann, bob] = [yield* client, yield* client]
    yield* ann.app.login("ann")
    const { messages } = yield* worker.bus.subscribe("res/perl")
    yield* worker.bus.publish("req/backend/_sync/router/dump", "", { responseTopic: "res/perl" })
    expect(JSON.parse((yield* take(messages, 1))[0].text).dump.map(([id]) => id)).toEqual([ann.id])
    yield* Effect.scoped(Effect.gen(function* () {
      yield* perlRouter(backend.url, frontend.url)
      yield* Effect.repeatN(bob.app.login("bob"), 3)
      yield* worker.run(Effect.repeatN(RemoteSession.unbindAddress("frontend.nobody"), 1))
    }))
    expect(yield* identities(bob.app)).toEqual(["token-bob"])
    yield* bob.app.kick("bob")
    expect([yield* identities(ann.app), yield* identities(bob.app)]).toEqual([["token-ann"], [null]])
  })

  test("keeps every digit of a user's number", function* () {
    const { client, worker } = yield* site()
    const [bound, heard] = [yield* client, yield* client]
    const address = ({ id }) => `"priv/${id}@frontend-1"`
    const params = `{"caller_id":"${bound.id}","caller_addr":${address(bound)},"auth_data":9007199254740993}`
    const auth = Redacted.value(yield* worker.run(BuiltInAuth.token("BKPR_ROUTER")))
    const row = `["${heard.id}",[null,${address(heard)},9007199254740995],1,${Date.now() / 1000},"1-2"]`
    yield* worker.bus.publish("msg/backend/_sync/router/set", row, { qos: 1 })
    const bind = `{"jsonrpc":"2.0","id":1,"method":"_bkpr.router.bind","params":${params}}`
    yield* worker.run(rawCall("_bkpr.router", bind, { userProperties: { auth } }))
    expect([yield* bound.app.whoami(), yield* heard.app.whoami()]).toEqual(["9007199254740993", "9007199254740995"])
  })
})

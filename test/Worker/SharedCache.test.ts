import { describe, expect, it } from "@effect/vitest"
import { Effect, Layer, Option, Redacted, Schema, Stream, TestClock, TestServices } from "effect"
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs"
import { connect, createServer, type Socket } from "node:net"
import { join } from "node:path"
import { Bus, SharedCache } from "../../src/index.js"
import * as Replica from "../../src/Worker/Cache/Replica.js"
import { tokenFor } from "../../src/Worker/internal/BuiltInAuth.js"
import { eventually, freePort, tempDir } from "../support/basics.js"
import { brokers, buses, embedded, on, start, take, withLogs } from "../support/buses.js"
import { at, contents, holds, numbers } from "../support/caches.js"
import { adjustableClock, withPausingClock } from "../support/clocks.js"

const SET = "msg/backend/_sync/c/set"
const DUMP = "req/backend/_sync/c/dump"

/** A way to a broker that can be cut, with whatever is under way on it. */
const cuttableRelay = (port: number) =>
  Effect.gen(function* () {
    const sockets = new Set<Socket>()
    let isCut = false
    const server = createServer({ noDelay: true }, (near) => {
      if (isCut) return void near.destroy()
      const far = connect({ port, host: "127.0.0.1", noDelay: true })
      for (const [from, to] of [[near, far], [far, near]]) {
        sockets.add(from.on("error", () => {}).on("close", () => (sockets.delete(from), to.destroy())))
        from.pipe(to)
      }
    })
    const own = yield* freePort
    yield* Effect.async<void>((resume) => void server.listen(own, "127.0.0.1", () => resume(Effect.void)))
    const cut = Effect.sync(() => (isCut = true, sockets.forEach((socket) => socket.destroy())))
    yield* Effect.addFinalizer(() => Effect.map(cut, () => server.close()))
    return { url: `mqtt://127.0.0.1:${own}`, cut, restore: Effect.sync(() => isCut = false) }
  })

it("the built-in services' tokens are those that Perl makes", () => {
  const of = (name) => Redacted.value(tokenFor(name, Redacted.make("pepper")))
  expect(["BKPR_SYSTEM", "BKPR_ADMIN", "BKPR_ROUTER"].map(of))
    .toEqual(["UYHUda57i+sx9B/eq2uIMw", "zFjFzR7JWR9c8UKZQYTJlQ", "VYrM3t549tFiUwzpJvkWIA"])
})

for (const { layer, name, skip } of buses) {
  describe.skipIf(skip)(`a shared cache on ${name}`, () => {
    it.live("gives a newcomer everything at once, and then each change", () =>
      on(layer, function* () {
        const first = yield* numbers()
        yield* Effect.all([first.set("a", 1), first.set("__proto__", 2), first.set("gone", 3), first.delete("gone")])
        const second = yield* numbers()
        expect(yield* second.entries).toEqual(new Map([["a", 1], ["__proto__", 2]]))
        const changes = yield* first.changes
        yield* Effect.all([second.set("a", 5), second.delete("a")])
        expect(yield* take(changes, 2)).toEqual([
          { key: "a", value: Option.some(5), previous: Option.some(1) },
          { key: "a", value: Option.none(), previous: Option.some(5) }
        ])
      }).pipe(withPausingClock))

    it.live("syncs with a Perl member both ways, and passes over what is no entry", () =>
      on(layer, function* (logs) {
        const bus = yield* Bus.Bus
        const requests = yield* bus.subscribe(`$share/BKPR/${DUMP}`)
        const sets = yield* bus.subscribe(SET)
        const joining = yield* Effect.fork(numbers())
        const [request] = yield* take(requests.messages, 1)
        expect([request.text, request.responseTopic]).toEqual(["", expect.stringMatching(/^priv\/\w{22}\/sync-c$/)])
        yield* requests.unsubscribe
        const now = Date.now() / 1000
        const dump = [[7, 70, "3", `${now}`], ["dead", null, 2, now], ["odd", "text", 1, now]]
        yield* bus.publish(request.responseTopic, JSON.stringify({ uid: "1-2", time: now, dump }))
        const cache = yield* joining
        expect(yield* contents(cache)).toEqual({ 7: 70 })

        yield* cache.set("7", 71)
        expect(JSON.parse((yield* take(sets.messages, 1))[0].text)).toEqual([
          "7",
          71,
          4,
          expect.any(Number),
          expect.any(String)
        ])
        for (const text of [
          "{",
          "[]",
          `["7",0,3,${now + 9},"1-2"]`,
          `["dead",0,1,${now + 9},"1-2"]`,
          `["b",1,1,${now},"1-2"]`
        ]) {
          yield* bus.publish(SET, text)
        }
        yield* holds(cache, { 7: 71, b: 1 })
        expect(logs.filter((line) => /ignored an entry/.test(line))).toHaveLength(1)

        const replies = yield* bus.subscribe("res/perl")
        yield* bus.publish(DUMP, "", { responseTopic: "res/perl" })
        const reply = JSON.parse((yield* take(replies.messages, 1))[0].text)
        expect(reply.dump.map((row) => row.slice(0, 3)).sort())
          .toEqual([["7", 71, 4], ["b", 1, 1], ["dead", null, 2], ["odd", "text", 1]])
      }).pipe(withPausingClock))
  })
}

describe.concurrent("a shared cache", () => {
  for (const { broker, name, skip } of brokers) {
    it.live.skipIf(skip)(
      `converges under seeded random writes and disconnects on ${name}`,
      () =>
        withLogs(() =>
          Effect.gen(function* () {
            let seed = 20_260_101
            const random = (below: number) => (seed = seed * 48_271 % 0x7fffffff) % below
            let server = yield* broker()
            const members = yield* Effect.forEach(
              [0, 1, 2, 3],
              () =>
                Effect.flatMap(
                  cuttableRelay(server.port),
                  (link) => Effect.map(at(link.url, numbers()), (cache) => ({ ...link, cache }))
                )
            )
            const own: Record<string, number> = {}
            for (let step = 0; step < 1500; step++) {
              const index = random(members.length)
              const { cache, cut, restore } = members[index]
              const dice = random(100)
              if (dice < 2) yield* cut
              else if (dice < 10) yield* restore
              else if (dice < 30) yield* cache.delete(`shared-${random(20)}`)
              else if (dice < 70) yield* cache.set(`shared-${random(20)}`, step)
              else yield* cache.set(`own-${index}-${step % 50}`, own[`own-${index}-${step % 50}`] = step)
              if (step % 10 === 0) yield* Effect.sleep(10)
              if (step === 1400) server = yield* Effect.zipRight(server.kill, broker(server.port))
            }
            yield* Effect.forEach(members, ({ restore }) => restore)
            yield* eventually(Effect.map(Effect.forEach(members, ({ cache }) => contents(cache)), (copies) => {
              for (const copy of copies) expect(copy).toEqual({ ...copies[0], ...own })
            }))
          })
        )
    )
  }

  it.live("keeps a write made while cut off over earlier writes with higher versions, and hears of deletions", () =>
    withLogs((logs) =>
      Effect.gen(function* () {
        const { port, url } = yield* embedded()
        const link = yield* cuttableRelay(port)
        const [near, far] = [yield* at(url, numbers()), yield* at(link.url, numbers())]
        yield* near.set("old", 1)
        yield* holds(far, { old: 1 })
        yield* link.cut
        yield* eventually(() => logs.filter((line) => /Lost bus/.test(line)).length >= 2)
        yield* Effect.all([near.set("a", 1), near.set("a", 2), near.delete("old")])
        const then = Date.now()
        yield* eventually(() => Date.now() > then)
        yield* Effect.all([far.set("a", 3), link.restore])
        yield* Effect.all([holds(near, { a: 3 }), holds(far, { a: 3 })])
      })
    ))

  it.live("spans the buses of a role, also one that comes up late", () =>
    withLogs(() =>
      Effect.gen(function* () {
        const [one, port] = [yield* embedded(), yield* freePort]
        const late = `mqtt://127.0.0.1:${port}`
        const both = yield* at(one.url, numbers({ buses: [{ id: "backend-2", url: late }] }))
        yield* both.set("a", 1)
        yield* embedded({ port })
        const other = yield* at(late, numbers())
        yield* other.set("b", 2)
        yield* Effect.all([holds(both, { a: 1, b: 2 }), holds(other, { a: 1, b: 2 })])
      })
    ))

  it.live("goes on without a member that never answers, and syncs again after a gap", () =>
    on(Bus.layerMemory, function* (logs) {
      const bus = yield* Bus.Bus
      const requests = yield* bus.subscribe(`$share/BKPR/${DUMP}`)
      const cache = yield* numbers()
      yield* take(requests.messages, 2)
      expect(logs).toEqual([expect.stringContaining("may lack entries: no member answered")])
      for (const sequence of ["1", "3"]) {
        yield* bus.publish(SET, `["a",1,1,${Date.now() / 1000},"w"]`, { userProperties: { _bkpr_seq: sequence } })
      }
      const [{ responseTopic }] = yield* take(requests.messages, 1)
      yield* bus.publish(responseTopic, `{"dump":[["missed",2,1,${Date.now() / 1000}]]}`)
      yield* holds(cache, { a: 1, missed: 2 })
    }))
})

describe("a shared cache", () => {
  it.live("syncs 100,000 entries within a packet limit of 1 MiB, to ours and to Perl's members", () =>
    withLogs(() =>
      Effect.gen(function* () {
        const { url } = yield* embedded({}, { maxPacketSize: 2 ** 20 })
        const file = join(yield* tempDir, "c")
        const rows = Array.from({ length: 100_000 }, (_, n) => `["session-${n}","é${n}",1,1]\n`).join("")
        writeFileSync(
          file,
          `{"format":"effect-beekeeper shared cache","version":1,"name":"c"}\n${rows}{"rows":100000}\n`
        )
        const options = { name: "c", parse: String, print: JSON.stringify }
        yield* at(url, Replica.make({ ...options, file }))
        const second = yield* at(url, Replica.make(options))
        expect([second.size(), second.get("session-99999")]).toEqual([100_000, "é99999"])

        const bus = yield* at(url, Bus.Bus)
        const { messages } = yield* bus.subscribe("res/perl")
        yield* bus.publish(DUMP, "", { responseTopic: "res/perl" })
        const keys = new Set()
        while (keys.size < 100_000)
          for (const [key] of JSON.parse((yield* take(messages, 1))[0].text).dump) keys.add(key)

        const texts = yield* at(url, SharedCache.make("texts", Schema.String))
        expect(yield* Effect.flip(texts.set("big", "x".repeat(2 ** 20)))).toMatchObject({ reason: "TooLarge" })
      })
    ).pipe(withPausingClock))

  it.effect("expires an entry at its maxAge unless it is touched, everywhere", () =>
    on(Bus.layerMemory, function* () {
      const [one, two] = yield* Effect.all([numbers({ maxAge: "10 seconds" }), numbers({ maxAge: "10 seconds" })])
      const changes = yield* two.changes
      yield* Effect.all([one.set("idle", 1), one.set("busy", 2), TestClock.adjust("6 seconds")])
      yield* Effect.all([one.touch("busy"), one.set("marker", 3), take(changes, 3), TestClock.adjust("5 seconds")])
      expect(yield* contents(two)).toEqual({ busy: 2, marker: 3 })
      expect(yield* take(changes, 1)).toEqual([{ key: "idle", value: Option.none(), previous: Option.some(1) }])
      yield* TestClock.adjust("5 seconds")
      expect(yield* contents(two)).toEqual({})
    }))

  it.effect("is saved every 30 seconds in which it has changed, by members that share the path", () =>
    on(Bus.layerMemory, function* () {
      const file = join(yield* tempDir, "c")
      const [one] = yield* Effect.all([numbers({ file }), numbers({ file })], { concurrency: 2 })
      yield* Effect.all([one.set("a", 1), TestClock.adjust("29 seconds")])
      expect(readFileSync(file, "utf8")).toContain(`{"rows":0}`)
      yield* TestClock.adjust("1 second")
      yield* TestServices.provideLive(eventually(() => expect(readFileSync(file, "utf8")).toContain(`["a",1,`)))
      expect(yield* Effect.flip(numbers({ file: join(file, "below") }))).toMatchObject({ reason: "File" })
    }))

  it.live("hands on the last writes of a member that ends, and ends with the last member", () =>
    on(Bus.layerMemory, function* () {
      const written = Object.fromEntries(Array.from({ length: 1000 }, (_, n) => [n, n]))
      yield* Effect.scoped(Effect.gen(function* () {
        const stays = yield* numbers()
        const write = (cache) => Effect.forEach(Object.entries(written), ([key, value]) => cache.set(key, value))
        yield* Effect.zipRight(Effect.scoped(Effect.flatMap(numbers(), write)), holds(stays, written))
      }))
      expect(yield* contents(yield* numbers())).toEqual({})
    }))

  it.live("fails a reader of its changes that falls 10,000 behind", () =>
    on(Bus.layerMemory, function* () {
      const cache = yield* numbers()
      const changes = yield* cache.changes
      yield* Effect.forEach(Array(10_001).keys(), (n) => cache.set("a", n), { discard: true })
      expect(yield* Effect.flip(Stream.runDrain(changes))).toMatchObject({ reason: "Full" })
    }))

  it.live("applies a touch made while cut off only to what is still there after the sync", () =>
    withLogs((logs) =>
      Effect.gen(function* () {
        const [{ port, url }, clock] = [yield* embedded(), yield* adjustableClock]
        const link = yield* cuttableRelay(port)
        const member = (url) => clock.on(at(url, numbers({ maxAge: "100 seconds" })))
        const [near, far] = [yield* member(url), yield* member(link.url)]
        yield* Effect.all([near.set("kept", 1), near.set("gone", 1), holds(far, { kept: 1, gone: 1 }), link.cut])
        yield* eventually(() => logs.filter((line) => /Lost bus/.test(line)).length >= 2)
        yield* Effect.all([near.delete("gone"), clock.pass(10_000), far.touch("kept"), far.touch("gone"), link.restore])
        yield* Effect.all([holds(far, { kept: 1 }), far.set("last", 1), holds(near, { kept: 1, last: 1 })])
        yield* clock.pass(90_000)
        expect(yield* contents(far)).toEqual({ kept: 1, last: 1 })
      })
    ))

  it.live("merges writes of one version with the resolver", () =>
    on(Bus.layerMemory, function* () {
      const members = yield* Effect.replicateEffect(numbers({ resolve: (a, b) => a | b }), 3)
      Effect.runSync(Effect.forEach(members, (cache, index) => cache.set("bits", 1 << index)))
      yield* Effect.forEach(members, (cache) => holds(cache, { bits: 7 }))
    }))

  it.live("refuses a bad name, maxAge or value", () =>
    on(Bus.layerMemory, function* () {
      const cache = yield* SharedCache.make("c", Schema.NullOr(Schema.Int))
      const attempts = [
        SharedCache.make("a/#", Schema.Any),
        SharedCache.make("a".repeat(101), Schema.Any),
        SharedCache.make("workers", Schema.Any),
        SharedCache.make("router", Schema.Any),
        numbers({ maxAge: 0 }),
        cache.set("a", 0.5),
        cache.set("a", null)
      ]
      for (const attempt of attempts)
        expect(yield* Effect.flip(attempt)).toMatchObject({ _tag: "CacheError", reason: "Invalid" })
    }))

  it.live("names an option of a wrong type, and takes an undefined one as absent", () =>
    on(Bus.layerMemory, function* () {
      const wrong = { maxAge: "soon", resolve: "max", file: 7, buses: "mqtt://127.0.0.1" }
      for (const [name, value] of Object.entries(wrong)) {
        expect(yield* Effect.flip(numbers({ [name]: value })))
          .toMatchObject({ reason: "Invalid", message: expect.stringContaining(`${name} is `) })
        yield* numbers({ [name]: undefined })
      }
      expect((yield* Effect.flip((yield* numbers()).set(undefined, 1))).message).toMatch(/key .* must be a string/)
    }))

  it.live("carries a value equal and with only its declared fields, or refuses it with its path", () =>
    on(Bus.layerMemory, function* () {
      const Value = Schema.Struct({
        list: Schema.Array(Schema.UndefinedOr(Schema.Number)),
        ratio: Schema.NullOr(Schema.Number),
        nothing: Schema.Void,
        any: Schema.Unknown
      })
      const [one, two] = yield* Effect.replicateEffect(SharedCache.make("c", Value), 2)
      const { messages } = yield* (yield* Bus.Bus).subscribe(SET)
      const good = { list: [1, undefined], ratio: -0, nothing: undefined, any: { a: [null] } }
      for (const [field, value] of [["ratio", NaN], ["ratio", Infinity], ["any", new Map()]]) {
        expect(yield* Effect.flip(one.set("k", { ...good, [field]: value })))
          .toMatchObject({ reason: "Invalid", message: expect.stringContaining(field) })
      }
      yield* one.set("k", { ...good, nothing: { passwordHash: "secret" }, passwordHash: "secret" })
      expect((yield* take(messages, 1))[0].text).not.toContain("secret")
      yield* Effect.all([holds(one, { k: good }), holds(two, { k: good })])
    }))

  it.live("keeps every digit of Perl's integers, and passes over an entry that is nested too deeply", () =>
    on(Bus.layerMemory, function* (logs) {
      const first = yield* SharedCache.make("c", Schema.BigInt)
      for (const value of [`${"[".repeat(600)}${"]".repeat(600)}`, "1e999", "9007199254740993"]) {
        yield* (yield* Bus.Bus).publish(SET, `["id",${value},1,${Date.now() / 1000},"1-2"]`)
      }
      yield* holds(first, { id: 9007199254740993n })
      expect(yield* contents(yield* SharedCache.make("c", Schema.BigInt))).toEqual({ id: 9007199254740993n })
      expect(logs).toContainEqual(expect.stringContaining("ignored an entry"))
    }))

  it.live("is saved for its owner alone, and never over a damaged or newer file", () =>
    on(Bus.layerMemory, function* (logs) {
      const folder = yield* tempDir
      const file = join(folder, "c")
      yield* Effect.scoped(Effect.flatMap(numbers({ file }), (cache) => cache.set("a", 1)))
      expect(statSync(file).mode & 0o777).toBe(0o600)
      expect(yield* Effect.scoped(Effect.flatMap(numbers({ file }), contents))).toEqual({ a: 1 })

      const good = readFileSync(file, "utf8")
      const newer = good.replace(`"version":1`, `"version":2`)
      const cases = {
        "version 2": newer,
        "cut short": good.replace(/.*\n$/, ""),
        "line 2": good.replace("[", "?"),
        "other kind": "hello"
      }
      for (const [why, text] of Object.entries(cases)) {
        writeFileSync(file, text)
        expect((yield* Effect.flip(Effect.scoped(numbers({ file })))).message).toContain(why)
        expect(readFileSync(file, "utf8")).toBe(text)
      }

      writeFileSync(file, good)
      const { close } = yield* start(
        Layer.scopedDiscard(Effect.flatMap(numbers({ file }), (cache) => cache.set("b", 2)))
      )
      writeFileSync(file, newer)
      yield* close
      expect([readFileSync(file, "utf8"), readdirSync(folder), logs.filter((line) => !/may lack/.test(line))]).toEqual([
        newer,
        ["c"],
        [expect.stringContaining("version 2")]
      ])
    }))
})

import { describe, expect } from "@effect/vitest"
import { Effect, Option } from "effect"
import { join } from "node:path"
import { Bus } from "../../../src/index.js"
import { eventually, tempDir } from "../../support/basics.js"
import { embedded, take } from "../../support/buses.js"
import { at, contents, holds, later, numbers } from "../../support/caches.js"
import { adjustableClock, HOUR } from "../../support/clocks.js"
import { busAt, perlCache } from "../../support/perl/cache.js"
import { proxy } from "../../support/proxy.js"
import { relay } from "../../support/routing.js"
import { test, tester } from "../../support/test.js"

/** Neither side of the link hears the other or learns that it is down, until it comes back with or without a reset. */
const silences = {
  "is reset": ({ port }) =>
    Effect.map(proxy(port), (link) => ({
      url: link.url,
      silence: Effect.sync(() => link.tamper = () => null),
      end: Effect.sync(() => (link.cut(), link.tamper = () => {}))
    })),
  "resumes": ({ url }) => Effect.map(relay(url), (link) => ({ url: link.url, silence: link.pause, end: link.resume }))
}

/** `far` is behind the link. `agreeOn` first waits until each has heard the other. */
const pair = (linkTo, options = {}) =>
  Effect.gen(function* () {
    const broker = yield* embedded()
    const link = yield* linkTo(broker)
    const near = yield* at(broker.url, numbers(options))
    yield* near.set("a", 1)
    const far = yield* at(link.url, numbers(options))
    const has = (cache, key) => eventually(Effect.map(cache.get(key), Option.isSome))
    const agreeOn = (expected) =>
      Effect.gen(function* () {
        yield* Effect.all([far.set("far", 0), has(near, "far"), near.set("near", 0), has(far, "near")])
        for (const cache of [near, far]) yield* holds(cache, { ...expected, far: 0, near: 0 })
      })
    return { broker, link, near, far, agreeOn }
  })

describe.for(Object.keys(silences))("a member whose link goes silent, and then %s,", (how) => {
  for (const hasWritten of [false, true]) {
    const which = hasWritten ? "a key that it has written" : "a key from its dump"

    test(`keeps its later deletion of ${which} over two earlier writes`, function* () {
      const { agreeOn, far, link, near } = yield* pair(silences[how])
      if (hasWritten) yield* Effect.all([far.set("a", 2), holds(near, { a: 2 })])
      yield* Effect.all([link.silence, near.set("a", 3), near.set("a", 4), later, far.delete("a"), link.end])
      yield* agreeOn({})
    })

    test(`gives up its earlier write of ${which} for two later ones`, function* () {
      const { agreeOn, far, link, near } = yield* pair(silences[how])
      if (hasWritten) yield* Effect.all([far.set("a", 2), holds(near, { a: 2 })])
      yield* Effect.all([link.silence, far.set("a", 3), later, near.set("a", 4), near.set("a", 5), link.end])
      yield* agreeOn({ a: 5 })
    })
  }

  test("gives up its three earlier writes for one later deletion", function* () {
    const { agreeOn, broker, far, link, near } = yield* pair(silences[how])
    yield* Effect.all([link.silence, Effect.forEach([2, 3, 4], (value) => far.set("a", value))])
    yield* Effect.all([later, near.delete("a")])
    // Its dump comes behind the broker's confirmation of the deletion.
    yield* Effect.zipRight(at(broker.url, numbers()), link.end)
    yield* agreeOn({})
  })
})

describe("resolve", () => {
  const union = { resolve: (a, b) => a | b }

  test("merges one write on each side of a break", function* () {
    const { agreeOn, far, link, near } = yield* pair(silences["is reset"], union)
    yield* Effect.all([link.silence, near.set("a", 2), near.set("new", 1), Effect.repeatN(later, 10)])
    yield* Effect.all([far.set("a", 4), far.set("new", 2), link.end])
    yield* agreeOn({ a: 6, new: 3 })
  })

  test("does not run where one side wrote more often", function* () {
    const { agreeOn, far, link, near } = yield* pair(silences["is reset"], union)
    yield* Effect.all([link.silence, near.set("a", 2), near.set("a", 8), later, far.set("a", 4), link.end])
    yield* agreeOn({ a: 4 })
  })
})

describe("a member beside Perl's", () => {
  const withPerl = (options?) =>
    Effect.gen(function* () {
      const broker = yield* embedded()
      const perl = yield* perlCache(yield* busAt({ url: broker.url }), "c", options)
      for (const value of [1, 2, 3]) yield* Effect.all([perl.set("price", value), perl.set("stock", value)])
      const perlHolds = (expected) => eventually(() => expect(perl.contents()).toEqual(expected))
      return { broker, perl, perlHolds }
    })

  for (const options of [{}, { resolve: Math.max }]) {
    const name = `wins with a later write or deletion of a key that it never heard of, with ${Object.keys(options)}`
    test(name.replace(/, with $/, ""), function* (logs) {
      const { broker, perl, perlHolds } = yield* withPerl()
      const cache = yield* at(broker.url, numbers(options))
      expect(logs).toEqual([expect.stringMatching(/cache c may lack entries/)])
      yield* Effect.all([cache.set("price", 9), cache.delete("stock"), perlHolds({ price: 9 })])
      yield* Effect.all([perl.set("price", 4), holds(cache, { price: 4 })])
      yield* Effect.all([cache.set("price", 5), perlHolds({ price: 5 })])
      expect(logs.slice(1)).toEqual([expect.stringMatching(/may lack entries: it has a Perl member/)])
    })
  }

  test("wins over what Perl wrote since its file was saved, or since another member's dump", function* () {
    const { broker, perl, perlHolds } = yield* withPerl()
    const file = join(yield* tempDir, "c")
    const write = (cache) => Effect.all([cache.set("price", 9), cache.set("stock", 9)])
    yield* Effect.scoped(at(broker.url, Effect.flatMap(numbers({ file }), write)))
    yield* perlHolds({ price: 9, stock: 9 })
    for (const value of [4, 5]) yield* Effect.all([perl.set("price", value), perl.set("stock", value)])
    const [first, second] = [yield* at(broker.url, numbers({ file })), yield* at(broker.url, numbers())]
    yield* Effect.all([first.set("price", 6), second.set("stock", 7), perlHolds({ price: 6, stock: 7 })])
  })

  test("wins over what Perl wrote while its link was silent, during the silence and after it", function* () {
    const { broker, perl, perlHolds } = yield* withPerl()
    const link = yield* silences["is reset"](broker)
    const cache = yield* at(link.url, numbers())
    yield* Effect.all([cache.set("price", 9), cache.set("stock", 9), perlHolds({ price: 9, stock: 9 }), link.silence])
    for (const value of [4, 5, 6]) yield* Effect.all([perl.set("price", value), perl.set("stock", value)])
    yield* Effect.all([later, cache.set("price", 7), link.end, perlHolds({ price: 7, stock: 6 })])
    yield* Effect.all([cache.delete("stock"), perlHolds({ price: 7 })])
  })

  test("reports no missing dump, and counts on from Perl's versions, where Perl sends a dump", function* (logs) {
    const { broker, perl, perlHolds } = yield* withPerl({ hasTwoBuses: true })
    const cache = yield* at(broker.url, numbers())
    const { messages } = yield* (yield* busAt({ url: broker.url })).subscribe("msg/backend/_sync/c/set")
    yield* Effect.all([cache.set("price", 9), perlHolds({ price: 9, stock: 3 })])
    expect(JSON.parse((yield* take(messages, 1))[0].text).slice(0, 3)).toEqual(["price", 9, 4])
    yield* Effect.all([perl.set("stock", 4), holds(cache, { price: 9, stock: 4 })])
    expect(logs).toEqual([])
  })

  test("keeps a deletion that a touch races with, and passes on a later write that races with its own", function* () {
    const { broker, perl, perlHolds } = yield* withPerl()
    const link = yield* relay(broker.url)
    const deaf = yield* perlCache(yield* busAt({ url: link.url }), "c")
    const cache = yield* at(broker.url, numbers())
    yield* link.pause
    yield* Effect.all([cache.delete("stock"), cache.set("price", 9), perlHolds({ price: 9 }), later])
    // The broker's confirmations are stalled too.
    yield* Effect.forkAll([deaf.set("stock", 3), deaf.set("price", 10)])
    yield* Effect.all([perlHolds({ price: 10 }), holds(cache, { price: 10 }), link.resume])
    yield* eventually(() => expect(deaf.contents()).toEqual(perl.contents()))
  })
})

describe.for([-HOUR, HOUR])("where the wall clock steps by %i ms", (step) => {
  const test = tester({ layer: Bus.layerMemory })
  const options = { maxAge: "10 minutes" }

  test("entries keep their age, also for a newcomer, and later writes win", function* () {
    const clock = yield* adjustableClock
    const [one, two] = yield* clock.on(Effect.all([numbers(options), numbers(options)]))
    yield* Effect.all([one.set("kept", 1), one.set("set", 1), one.set("deleted", 1)])
    yield* holds(two, { kept: 1, set: 1, deleted: 1 })
    yield* Effect.all([clock.pass(300_000), clock.step(step), two.set("set", 2), two.delete("deleted")])
    const members = [one, two, yield* clock.on(numbers(options))]
    for (const cache of members) yield* holds(cache, { kept: 1, set: 2 })
    yield* clock.pass(310_000)
    for (const cache of members) expect(yield* contents(cache)).toEqual({ set: 2 })
  })

  test("on one host alone, members go on agreeing", function* () {
    const clock = yield* adjustableClock
    const [stepped, other] = [yield* clock.on(numbers(options)), yield* numbers(options)]
    yield* Effect.all([other.set("a", 1), stepped.set("b", 1), holds(stepped, { a: 1, b: 1 }), clock.step(step)])
    yield* Effect.all([stepped.delete("a"), stepped.set("c", 1), holds(other, { b: 1, c: 1 })])
    yield* Effect.all([other.delete("c"), other.set("d", 1), holds(stepped, { b: 1, d: 1 })])
    expect(yield* contents(yield* numbers(options))).toEqual({ b: 1, d: 1 })
  })

  test("between two writes across a silent link, the later wins", function* () {
    const clock = yield* adjustableClock
    const { agreeOn, far, link, near } = yield* clock.on(pair(silences["is reset"]))
    yield* Effect.all([link.silence, near.set("a", 2), near.set("a", 3), later])
    yield* Effect.all([clock.step(step), far.set("a", 4), link.end, agreeOn({ a: 4 })])
  })
})

describe("a cache with maxAge", () => {
  test("counts the time for which its host was suspended", function* () {
    const clock = yield* adjustableClock
    const link = yield* relay((yield* embedded()).url)
    const cache = yield* clock.on(at(link.url, numbers({ maxAge: "10 minutes" })))
    yield* Effect.all([link.pause, cache.set("before", 1), later, clock.step(HOUR), cache.set("after", 1)])
    yield* Effect.all([link.drop, holds(cache, { after: 1 })])
  })

  test("does not keep an entry longer for having been saved before the clock was set back", function* () {
    const clock = yield* adjustableClock
    const open = clock.on(numbers({ maxAge: "10 minutes", file: join(yield* tempDir, "c") }))
    yield* Effect.scoped(Effect.flatMap(open, (cache) => cache.set("a", 1)))
    yield* clock.step(-HOUR)
    const cache = yield* open
    expect(yield* contents(cache)).toEqual({ a: 1 })
    yield* clock.pass(610_000)
    expect(yield* contents(cache)).toEqual({})
  }, { layer: Bus.layerMemory })
})

import fc from "fast-check"
import { expect, it } from "vitest"
import { Principal } from "../../../src/Bus/Broker/TopicAcl.js"
import { TopicTrie } from "../../../src/Bus/Broker/TopicTrie.js"
import { matches } from "../../../src/Bus/Mqtt/Packet/Topic.js"

const RUNS = { seed: 4, numRuns: 300 }
const NAMES = ["a", "b", "", "$s"]

const topic = fc.array(fc.constantFrom(...NAMES), { minLength: 1, maxLength: 3 }).map((levels) => levels.join("/"))
const filter = fc.tuple(fc.array(fc.constantFrom(...NAMES, "+", "+"), { maxLength: 2 }), fc.constantFrom(...NAMES, "+", "#"))
  .map(([levels, last]) => [...levels, last].join("/"))

const check = (keys: fc.Arbitrary<string>, test: (trie: TopicTrie<string>, kept: Array<string>) => void) =>
  fc.assert(fc.property(fc.uniqueArray(keys, { maxLength: 30, size: "max" }), (all) => {
    const trie = new TopicTrie<string>()
    for (const key of all) trie.set(key.split("/"), key)
    const kept = all.slice(all.length / 3).sort()
    for (const key of all) if (!kept.includes(key)) trie.delete(key.split("/"))
    test(trie, kept)
    for (const key of kept) trie.delete(key.split("/"))
    expect(trie["root"]).toStrictEqual({ value: undefined, children: undefined })
  }), RUNS)

it("the trie finds the filters that match a topic, and keeps no node after the last is deleted", () => {
  const topics = fc.sample(topic, { seed: 4, numRuns: 20 })
  check(filter, (trie, kept) =>
    expect(topics.map((name) => trie.matching(name.split("/")).sort()))
      .toEqual(topics.map((name) => kept.filter((key) => matches(key, name)))))
})

it("the trie finds the topics that a filter matches", () => {
  const filters = ["#", ...fc.sample(filter, { seed: 4, numRuns: 20 })]
  check(topic, (trie, kept) =>
    expect(filters.map((pattern) => trie.matchedBy(pattern.split("/")).sort()))
      .toEqual(filters.map((pattern) => kept.filter((key) => matches(pattern, key)))))
})

it("an ACL rule's judgement of a filter agrees with trying every topic", () => {
  const extend = (topics: Array<string>) => topics.flatMap((start) => [...NAMES, "z"].map((name) => `${start}/${name}`))
  const topics = [[...NAMES, "z"]]
  while (topics.length < 4) topics.push(extend(topics.at(-1)!))
  fc.assert(fc.property(filter, filter, topic, (rule, pattern, name) => {
    const client = new Principal("id", "user", { read: [rule], write: [rule] })
    const allowed = topics.flat().filter((each) => matches(pattern, each)).map((each) => matches(rule, each))
    expect(client.mayWrite(name.split("/"))).toBe(matches(rule, name))
    expect(client.mayReadSome(pattern.split("/"))).toBe(allowed.includes(true))
    expect(client.mayReadAll(pattern.split("/")) && allowed.includes(false)).toBe(false)
  }), RUNS)
})

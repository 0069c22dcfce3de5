import { expect, it } from "vitest"
import { describeReason } from "../../../src/Bus/Mqtt/Packet/ReasonCode.js"
import { filterProblem, matches, nameProblem, parseFilter } from "../../../src/Bus/Mqtt/Packet/Topic.js"

it.each([
  ["a/#", "a", true],
  ["a/#", "a/b/c", true],
  ["a/+", "a", false],
  ["a/+", "a/", true],
  ["a/+", "a/b/c", false],
  ["+/+", "/a", true],
  ["a/b", "a/B", false],
  ["#", "$SYS/a", false],
  ["+/a", "$SYS/a", false],
  ["$SYS/#", "$SYS/a", true]
])("%s matching %s is %s", (filter, topic, expected) => {
  expect(matches(filter, topic)).toBe(expected)
})

it("names and filters that a broker may refuse have a problem, and others have none", () => {
  const everywhere = ["", "a\0", "a\n", "\ud800", "\uffff", "é".repeat(32_768), "/".repeat(200)]
  expect([...everywhere, "a/+", "#"].filter((name) => nameProblem(name) === undefined)).toEqual([])
  const filters = [...everywhere, "a#", "#/a", "a/+b", "$share/g", "$share//a", "$share/+/a", "$share/g/"]
  expect(filters.filter((filter) => filterProblem(filter) === undefined)).toEqual([])
  expect(["/", "/".repeat(199), "a b", "🐝", "a".repeat(65_535)].filter(nameProblem)).toEqual([])
  expect(["#", "+/+/#", "$share/g/#", "$shared"].filter(filterProblem)).toEqual([])
})

it("a shared filter is split into its group and its pattern", () => {
  expect(parseFilter("$share/g/a/+")).toEqual({ group: "g", pattern: "a/+" })
  expect(parseFilter("a/$share/g")).toEqual({ group: undefined, pattern: "a/$share/g" })
})

it("a reason code is described in words and in hex", () => {
  expect([0x87, 0x02].map(describeReason)).toEqual(["not authorized (0x87)", "reason code (0x02)"])
})

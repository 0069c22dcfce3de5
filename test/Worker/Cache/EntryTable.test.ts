import { describe, expect, it } from "@effect/vitest"
import { toRow } from "../../../src/Worker/Cache/CacheProtocol.js"
import { EntryTable } from "../../../src/Worker/Cache/EntryTable.js"
import { ExpiryClock } from "../../../src/Worker/Cache/ExpiryClock.js"

const timeSource = () => {
  const time = { millis: 1_800_000_000_000 }
  const clock = {
    unsafeCurrentTimeMillis: () => time.millis,
    unsafeCurrentTimeNanos: () => BigInt(time.millis) * 1_000_000n
  }
  const table = (options = {}) => new EntryTable({ parse: Number, print: String, ...options }, new ExpiryClock(clock))
  return { time, table }
}

const rowOf = (table, key) => toRow(JSON.parse(`[${table.print(key)}]`))

describe("copies of a cache", () => {
  it.for([undefined, (a, b) => a | b])("agree, however late a broker delivers their seeded writes (%#)", (resolve) => {
    let seed = 20_261_221
    const random = (below: number) => (seed = seed * 48_271 % 0x7fffffff) % below
    for (let run = 0; run < 300; run++) {
      const { table, time } = timeSource()
      const members = [0, 1, 2].map(() => ({ table: table({ resolve }), out: [], in: [] }))
      const send = ({ out, table }) => out.push([{ ...rowOf(table, "k"), base: table.baseOf("k") }, table.revision])
      const publish = (from) => {
        const [row, revision] = from.out.shift()
        from.in.push(() => from.table.confirm("k", revision))
        for (const to of members) if (to !== from) to.in.push(() => to.table.merge(row) === "rebased" && send(to))
      }
      for (const member of members) member.table.onSynced(false)
      for (let step = 0; step < 60; step++) {
        time.millis += random(12)
        const [member, dice] = [members[random(3)], random(10)]
        if (dice < 2) {
          member.table.write("k", random(4) === 0 ? undefined : 1 << random(20), true)
          send(member)
        } else if (dice < 3) member.table.onSynced(false).forEach(() => send(member))
        else if (dice < 6 && member.out.length > 0) publish(member)
        else member.in.shift()?.()
      }
      for (let round = 0; round < 30; round++) {
        for (const member of members) while (member.out.length > 0) publish(member)
        for (const member of members) while (member.in.length > 0) member.in.shift()()
      }
      const states = members.map(({ out, table }) => [run, out.length, table.print("k")])
      expect(states).toEqual(members.map(() => [run, 0, states[0][2]]))
    }
  })

  it("with a resolver keep a value over a later deletion of the same version, in either order", () => {
    const { table, time } = timeSource()
    const [writer, deleter] = [table({ resolve: Math.max }), table({ resolve: Math.max })]
    writer.write("k", 7, true)
    time.millis += 5
    deleter.write("k", undefined, true)
    const [written, deleted] = [rowOf(writer, "k"), rowOf(deleter, "k")]
    writer.merge(deleted)
    deleter.merge(written)
    expect([writer.get("k"), deleter.get("k")]).toEqual([7, 7])
  })

  it.for([2, undefined])("take the second of two quick writes over a touch of the first (%#)", (second) => {
    const { table, time } = timeSource()
    const [writer, toucher, other] = [0, 1, 2].map(() => table({ maxAge: 600 }))
    const rows = [1, second].map((value) => {
      writer.write("k", value, true)
      time.millis += 1
      return { ...rowOf(writer, "k"), base: writer.baseOf("k") }
    })
    for (const copy of [toucher, other]) copy.merge(rows[0])
    expect(toucher.touch("k")).toBe(true)
    other.merge(rowOf(toucher, "k"))
    for (const copy of [toucher, other]) expect([copy.merge(rows[1]), copy.get("k")]).toEqual(["agreed", second])
  })

  it.for([
    { maxAge: 600, deletions: 1, seconds: 660 },
    { maxAge: undefined, deletions: 1, seconds: 86_400 },
    { maxAge: undefined, deletions: 50_001, seconds: 60 }
  ])("remember the oldest of $deletions deletions for $seconds s", ({ deletions, maxAge, seconds }) => {
    const { table, time } = timeSource()
    const copy = table({ maxAge })
    for (let n = 0; n < deletions; n++) copy.write(`${n}`, undefined, true)
    const isKnownAfter = (more) => (time.millis += more * 1000, copy.sweep(Infinity), copy.print("0") !== undefined)
    expect([isKnownAfter(seconds - 1), isKnownAfter(2)]).toEqual([true, false])
  })
})

import { describe, expect, it } from "@effect/vitest"
import { BoundedMap } from "../../src/Bus/internal/BoundedMap.js"

describe("BoundedMap", () => {
  it("holds no more than its capacity, and always the newest half", () => {
    const map = new BoundedMap<number, number>(10)
    const keys = Array.from({ length: 47 }, (_, key) => key)
    for (const key of keys) {
      map.set(key, key * 2)
      expect(keys.filter((each) => map.get(each) !== undefined).length).toBeLessThanOrEqual(10)
      for (const recent of keys.slice(Math.max(key - 4, 0), key + 1)) expect(map.get(recent)).toBe(recent * 2)
    }
    expect([map.isEmpty, new BoundedMap(10).isEmpty]).toEqual([false, true])
  })

  it("keeps an entry for its time, with its latest value, and evicts it later", () => {
    const map = new BoundedMap<string, number>(100, 1000)
    map.set("a", 1, 0)
    map.set("b", 1, 999)
    map.set("a", 2, 1000)
    map.set("c", 1, 1999)
    expect([map.get("a"), map.get("b")]).toEqual([2, 1])
    map.set("c", 2, 2000)
    expect([map.get("a"), map.get("b")]).toEqual([2, undefined])
  })
})

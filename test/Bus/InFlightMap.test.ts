import { expect, it } from "@effect/vitest"
import fc from "fast-check"
import { InFlightMap } from "../../src/Bus/internal/InFlightMap.js"

it("an InFlightMap behaves as a Map does, through its copies", () => {
  const id = fc.oneof(
    { weight: 4, arbitrary: fc.noBias(fc.nat(2000)) },
    fc.nat(8).map((n) => n * 256),
    fc.nat(8).map((n) => n * 2 ** 32)
  )
  for (const steps of fc.sample(fc.array(fc.tuple(id, fc.nat(3)), { minLength: 1500, maxLength: 1500 }), {
    seed: 1,
    numRuns: 3
  })) {
    const [ours, model] = [new InFlightMap(), new Map()]
    for (const [key, action] of steps) {
      expect(ours.get(key)).toBe(model.get(key))
      if (action === 0) [ours, model].forEach((map) => map.delete(key))
      else if (!model.has(key)) ours.set(key, model.set(key, key + 1).get(key))
    }
    expect(ours.size).toBeGreaterThan(256)
    expect(ours.values()).toEqual([...model.values()])
  }
})

import fc from "fast-check"
import { expect, it } from "vitest"
import { digits } from "../../src/Rpc/internal/Digits.js"

it("a number's digits are those of its usual text", () => {
  const edges = [0, -0, 999, 1000, 1001, 1_000_000, 1_000_007, 2 ** 31 - 1, 2 ** 31, 1000.5, -1000]
  const values = [...edges, ...fc.sample(fc.oneof(fc.nat(), fc.double()), { seed: 1, numRuns: 2000 })]
  expect(values.map(digits)).toEqual(values.map(String))
})

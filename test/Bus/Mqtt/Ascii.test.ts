import fc from "fast-check"
import { expect, it } from "vitest"
import * as Ascii from "../../../src/Bus/Mqtt/Packet/Ascii.js"

it("a remembered string is never taken for one that is nearly the same", () => {
  const unit = fc.constantFrom("a", "b", "1", "/")
  const texts = fc.sample(fc.string({ unit, minLength: 8, maxLength: 12 }), { seed: 1, numRuns: 3000 })
  const read = (text: string) => Ascii.read(Buffer.from(`..${text}.`), 2, 2 + Buffer.byteLength(text))
  expect([...texts, ...texts, "", "007"].map(read)).toEqual([...texts, ...texts, "", "007"])
  expect(["a\0", "é", "1\n", "a".repeat(65)].map(read)).toEqual(Array(4).fill(undefined))
})

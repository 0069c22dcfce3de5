import { expect, it } from "@effect/vitest"
import { Either } from "effect"
import fc from "fast-check"
import { rangeToText, toText } from "../../src/Bus/internal/Bytes.js"

it("a range is read as strictly as a whole, from a Buffer and from plain bytes", () => {
  const piece = fc.oneof(
    fc.constantFrom("a/b", "é", "\ufffd", "\ufeff", "🐝").map((text) => [...Buffer.from(text)]),
    fc.constantFrom([0xff], [0xc0, 0x80], [0xed, 0xa0, 0x80])
  )
  const outcome = (read: () => string) => Either.getOrElse(Either.try(read), () => "not UTF-8")
  fc.assert(fc.property(fc.array(piece, { maxLength: 5 }), fc.nat(3), fc.nat(3), (pieces, before, after) => {
    const bytes = Uint8Array.from(pieces.flat())
    const start = Math.min(before, bytes.length)
    const end = Math.max(start, bytes.length - after)
    for (const source of [bytes, Buffer.from(bytes)]) {
      expect(outcome(() => rangeToText(source, start, end))).toBe(outcome(() => toText(bytes.subarray(start, end))))
    }
  }), { seed: 1, numRuns: 500 })
})

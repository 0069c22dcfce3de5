import { describe, expect, it } from "@effect/vitest"
import fc from "fast-check"
import { JsonFramer, RECONNECT_SIGNAL } from "../../../src/Rpc/Transport/Socket/JsonFramer.js"

const frames = (bytes: Buffer, cuts: Array<number> = [], maxSize = 1e6) => {
  const framer = new JsonFramer(maxSize)
  const edges = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length]
  return edges.slice(1).flatMap((end, index) => framer.push(bytes.subarray(edges[index], end)))
    .map((frame) => typeof frame === "string" ? frame : Buffer.from(frame).toString())
}

const tricky = fc.array(fc.constantFrom(...`{}[]"\\,: \n\té蜂🐝a`)).map((parts) => parts.join(""))
const { container } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    tricky,
    fc.double({ noNaN: true }),
    fc.boolean(),
    fc.constant(null),
    tie("container")
  ),
  container: fc.oneof(fc.array(tie("value"), { maxLength: 4 }), fc.dictionary(tricky, tie("value"), { maxKeys: 4 }))
}))
const text = fc.tuple(container, fc.constantFrom(0, 2)).map(([value, indent]) => JSON.stringify(value, null, indent))
const cuts = fc.array(fc.nat(), { maxLength: 40 })

describe("the socket framing", () => {
  it("finds every text, however the bytes are split and whatever white space is between", () => {
    const spaced = fc.array(fc.tuple(text, fc.constantFrom("", "", "\n", "\r\n", " ", RECONNECT_SIGNAL)), { maxLength: 6 })
    fc.assert(
      fc.property(spaced, cuts, (pairs, at) => {
        const bytes = Buffer.from(pairs.flat().join(""))
        expect(frames(bytes, at)).toEqual(pairs.map(([text]) => text))
        expect(frames(bytes, [...bytes.keys()])).toEqual(pairs.map(([text]) => text))
      }),
      { seed: 7, numRuns: 300 }
    )
  })

  it("reads damaged input alike, however it is split", () => {
    fc.assert(
      fc.property(text, text, tricky, fc.nat(), cuts, (first, second, junk, where, at) => {
        const split = where % first.length
        const bytes = Buffer.from(`${first.slice(0, split)}${junk}${first.slice(split)}\n${second}`)
        expect(frames(bytes, at)).toEqual(frames(bytes))
      }),
      { seed: 7, numRuns: 300 }
    )
  })

  it("goes on after a broken text at the next line that begins with a bracket", () => {
    expect(frames(Buffer.from(`[{"a" 1},\n  {"inner":1}\n]\n{"b":"x\n[2]`))).toEqual(["broken", "broken", "[2]"])
    expect(frames(Buffer.from("[".repeat(5000)))).toEqual(["broken"])
  })

  it("reads nothing more from another protocol, or past its limit", () => {
    expect(frames(Buffer.from("POST / HTTP/1.1\r\n\r\n{}"))).toEqual(["foreign"])
    for (const at of [[], [3], [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11]]) {
      expect(frames(Buffer.from("[123][1234][]"), at, 5)).toEqual(["[123]", "too large"])
    }
    expect(frames(Buffer.from(`["never ends`), [], 5)).toEqual(["too large"])
  })
})

import fc from "fast-check"
import { expect, it } from "vitest"
import { Fifo } from "../../src/Bus/internal/Fifo.js"

it("a Fifo behaves as an array does, also past the size at which it compacts", () =>
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(3000), fc.nat(3000))), (rounds) => {
      const fifo = new Fifo<number>()
      const model: Array<number> = []
      let next = 0
      for (const [pushes, shifts] of rounds) {
        for (let count = 0; count < pushes; count++) fifo.push(model[model.length] = next++)
        const shifted = Array.from({ length: shifts }, () => fifo.shift()).filter((item) => item !== undefined)
        expect(shifted.join()).toBe(model.splice(0, shifts).join())
        expect([fifo.size, fifo.peek()]).toEqual([model.length, model[0]])
      }
      expect([fifo.clear().join(), fifo.size]).toEqual([model.join(), 0])
    }),
    { seed: 2, numRuns: 30 }
  ))

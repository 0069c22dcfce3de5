import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/TestClock"
import { LogThrottle } from "../../src/Bus/internal/LogThrottle.js"
import { Timers } from "../../src/Bus/internal/Timers.js"

describe("LogThrottle", () => {
  it("allows one line a period, and another at once when the period is ended", () => {
    let now = 0
    const throttle = new LogThrottle(10, { now: () => now })
    expect([0, 0, 9, 10, 19, 25].map((time) => (now = time, throttle.allows())))
      .toEqual([true, false, false, true, false, true])
    throttle.endPeriod()
    expect([throttle.allows(), throttle.allows()]).toEqual([true, false])
  })

  it.scoped("counts kinds apart, and reports what each period left out once", () =>
    Effect.gen(function* () {
      const timers = yield* Timers.make
      const reports: Array<unknown> = []
      const throttle = new LogThrottle(1000, timers, { timers, lines: 2, report: (leftOut) => reports.push(leftOut) })
      expect([..."aaaabb"].map((kind) => throttle.allows(kind))).toEqual([true, true, false, false, true, true])
      yield* TestClock.adjust(500)
      throttle.endPeriod()
      expect([..."bbb"].map((kind) => throttle.allows(kind))).toEqual([true, true, false])
      yield* TestClock.adjust(999)
      expect(reports).toEqual([[["a", 2]]])
      yield* TestClock.adjust(1)
      expect(reports).toEqual([[["a", 2]], [["b", 1]]])
    }))
})

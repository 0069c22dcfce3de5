import { expect, it } from "@effect/vitest"
import { Effect, Logger, TestClock } from "effect"
import fc from "fast-check"
import { Timers } from "../../src/Bus/internal/Timers.js"

it.scoped("each timer runs at its time, unless it was cancelled", () =>
  Effect.gen(function* () {
    const timers = yield* Timers.make
    const plans = fc.array(fc.tuple(fc.integer({ min: 1, max: 30 }), fc.boolean()), { maxLength: 40, size: "max" })
    for (const plan of fc.sample(plans, { seed: 3, numRuns: 5 })) {
      const start = timers.now()
      const ran: Array<[number, number]> = []
      const started = plan.map(([delay]) => timers.after(delay, () => ran.push([delay, timers.now() - start])))
      for (const [index, [, isCancelled]] of plan.entries()) if (isCancelled) started[index]!.cancel()
      for (let step = 0; step < 30; step++) yield* TestClock.adjust(1)
      const due = plan.filter(([, isCancelled]) => !isCancelled).map(([delay]) => delay).sort((a, b) => a - b)
      expect(ran).toEqual(due.map((delay) => [delay, delay]))
    }
  }))

it.scoped("one long step of the clock runs timers that other timers start, and spares those they cancel", () =>
  Effect.gen(function* () {
    const timers = yield* Timers.make
    const ran: Array<number> = []
    const spared = timers.after(15, () => ran.push(-1))
    const first = timers.after(10, () => {
      first.cancel()
      spared.cancel()
      timers.after(10, () => ran.push(timers.now()))
    })
    timers.after(30, () => ran.push(timers.now()))
    yield* TestClock.adjust(100)
    expect(ran).toEqual([20, 30])
  }))

it.scoped("a timer can wait longer than the live clock can sleep", () =>
  Effect.gen(function* () {
    const timers = yield* Timers.make
    let runs = 0
    timers.after(40 * 86_400_000, () => runs++)
    timers.after(Infinity, () => runs++)
    yield* TestClock.adjust("39 days")
    expect(runs).toBe(0)
    yield* TestClock.adjust("1 day")
    expect(runs).toBe(1)
  }))

it.scoped("a task that throws is logged, and the other timers still run", () => {
  const logged: Array<string> = []
  return Effect.gen(function* () {
    const timers = yield* Timers.make
    timers.after(1, () => JSON.parse("{"))
    timers.after(2, () => logged.push("ran"))
    yield* TestClock.adjust(2)
    expect(logged).toEqual(["ERROR", "ran"])
  }).pipe(Effect.provide(Logger.replace(Logger.defaultLogger, Logger.make((log) => logged.push(log.logLevel.label)))))
})

it.effect("nothing runs or sleeps once the scope has closed", () =>
  Effect.gen(function* () {
    let runs = 0
    const timers = yield* Effect.scoped(Effect.tap(Timers.make, (open) => void open.after(10, () => runs++)))
    timers.after(5, () => runs++)
    yield* TestClock.adjust(100)
    expect([runs, [...yield* TestClock.sleeps()]]).toEqual([0, []])
  }))

it.scopedLive("on the live clock a timer is never early", () =>
  Effect.gen(function* () {
    const timers = yield* Timers.make
    const start = timers.now()
    yield* Effect.async<void>((resume) => void timers.after(20, () => resume(Effect.void)))
    expect(timers.now()).toBeGreaterThanOrEqual(start + 20)
  }))

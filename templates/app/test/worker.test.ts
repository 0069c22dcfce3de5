import { expect, it } from "@effect/vitest"
import { Effect, Layer } from "effect"
import { Bus, Client } from "effect-beekeeper"
import { Calculator, DivisionByZero } from "../src/contract.js"
import worker from "../src/worker.js"

// The real worker and client, on a bus with no network under it.
const TestBus = Layer.provideMerge(worker, Bus.layerMemory)

it.effect("divides", () =>
  Effect.gen(function* () {
    const calculator = yield* Client.make(Calculator)
    expect(yield* calculator.divide({ a: 1, b: 8 })).toBe(0.125)
  }).pipe(Effect.provide(TestBus)))

it.effect("refuses to divide by zero", () =>
  Effect.gen(function* () {
    const calculator = yield* Client.make(Calculator)
    expect(yield* Effect.flip(calculator.divide({ a: 1, b: 0 }))).toEqual(new DivisionByZero({ dividend: 1 }))
  }).pipe(Effect.provide(TestBus)))

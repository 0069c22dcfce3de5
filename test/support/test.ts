import { it } from "@effect/vitest"
import { type Effect, Layer } from "effect"
import { on } from "./buses.js"
import { withPausingClock } from "./clocks.js"

interface Options {
  /** What the body runs on, such as a bus. */
  layer?: Layer.Layer<never, unknown>
  skip?: boolean
  onTestClock?: boolean
  /** See `withPausingClock`. */
  onPausingClock?: boolean
}

/** Makes tests whose body is a generator of effects. It has a scope, and is given what it logs. */
export const tester = (defaults: Options = {}) =>
  (name: string, body: (logs: Array<string>) => Generator<never, void>, options: Options = {}) => {
    const { layer = Layer.empty, onPausingClock, onTestClock, skip } = { ...defaults, ...options }
    const run: Effect.Effect<void, unknown> = on(layer as never, body)
    return it[onTestClock ? "effect" : "live"].skipIf(skip)(name, () => onPausingClock ? withPausingClock(run) : run)
  }

export const test = tester()

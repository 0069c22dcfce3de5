import { it } from "@effect/vitest"
import { Cause, Effect, Exit, Layer } from "effect"
import { on } from "./buses.js"

const TICK = 10
const ATTEMPTS = 3

/** The outcome, and the longest that this process stood still meanwhile. */
const watched = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    let [last, longest] = [performance.now(), 0]
    const tick = () => {
      const now = performance.now()
      longest = Math.max(longest, now - last - TICK)
      last = now
    }
    const timer = setInterval(tick, TICK)
    return Effect.exit(effect).pipe(
      Effect.map((exit) => (tick(), { exit, longest })),
      Effect.ensuring(Effect.sync(() => clearInterval(timer)))
    )
  })

/**
 * For a test that has to keep within a real-time bound of the product, such as a keep-alive or a lease. A run that
 * fails after this process stood still for `millis` proves nothing, so it is repeated. Any other failure stands.
 */
export const despiteStalls = (millis: number) => <A, E, R>(test: Effect.Effect<A, E, R>) =>
  Effect.gen(function* () {
    for (let attempt = 1; ; attempt++) {
      const { exit, longest } = yield* watched(Effect.scoped(test))
      if (Exit.isSuccess(exit) || longest < millis || attempt === ATTEMPTS) return yield* exit
      console.warn(`Repeated after a stall of ${Math.round(longest)} ms: ${Cause.pretty(exit.cause).slice(0, 1000)}`)
    }
  })

interface Options {
  /** What the body runs on, such as a bus. */
  layer?: Layer.Layer<never, unknown>
  skip?: boolean
  onTestClock?: boolean
  /** See `despiteStalls`. */
  stall?: number
}

/** Makes tests whose body is a generator of effects. It has a scope, and is given what it logs. */
export const tester = (defaults: Options = {}) =>
  (name: string, body: (logs: Array<string>) => Generator<never, void>, options: Options = {}) => {
    const { layer = Layer.empty, onTestClock, skip, stall } = { ...defaults, ...options }
    const run = on(layer as never, body)
    return it[onTestClock ? "effect" : "live"].skipIf(skip)(name, () => stall ? despiteStalls(stall)(run) : run)
  }

export const test = tester()

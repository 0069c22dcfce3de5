import { Effect } from "effect"

export const HOUR = 3_600_000

/** A clock for `on(effect)`. `step` sets its wall clock alone; with `pass`, the time really goes by. */
export const adjustableClock = Effect.map(Effect.clock, (live) => {
  let [wall, steady] = [0, 0]
  const clock = Object.assign(Object.create(live), {
    unsafeCurrentTimeMillis: () => Date.now() + wall,
    unsafeCurrentTimeNanos: () => live.unsafeCurrentTimeNanos() + BigInt(steady) * 1_000_000n
  })
  return {
    on: <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.withClock(effect, clock),
    step: (millis: number) => Effect.sync(() => void (wall += millis)),
    pass: (millis: number) => Effect.sync(() => void (wall += millis, steady += millis))
  }
})

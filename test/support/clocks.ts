import { Duration, Effect } from "effect"

export const HOUR = 3_600_000

/** A clock for `on(effect)`. `step` sets its wall clock alone; with `pass`, the time really goes by. */
export const adjustableClock = Effect.map(Effect.clock, (live) => {
  let [wall, steady] = [0, 0]
  const clock = Object.assign(Object.create(live), {
    unsafeCurrentTimeMillis: () => live.unsafeCurrentTimeMillis() + wall,
    unsafeCurrentTimeNanos: () => live.unsafeCurrentTimeNanos() + BigInt(steady) * 1_000_000n
  })
  return {
    on: <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.withClock(effect, clock),
    step: (millis: number) => Effect.sync(() => void (wall += millis)),
    pass: (millis: number) => Effect.sync(() => void (wall += millis, steady += millis))
  }
})

const TICK_MILLIS = 5

/** The most that one turn of the event loop counts for. */
const MAX_STEP_MILLIS = 10

/**
 * Runs a test, with its scope, on a clock that follows real time but pauses while this process does. A lease or a
 * timeout of 250 ms then lasts at least 25 turns of the event loop, each of which reads the sockets, however busy the
 * machine is. It is for tests that must keep within such a bound. Other processes and Node's own timers ignore it.
 */
export const withPausingClock = <A, E, R>(test: Effect.Effect<A, E, R>) =>
  Effect.clockWith((live) => {
    const [startMillis, startNanos] = [live.unsafeCurrentTimeMillis(), live.unsafeCurrentTimeNanos()]
    let [elapsedAtTick, tickedAt] = [0, performance.now()]
    const elapsed = () => elapsedAtTick + Math.min(performance.now() - tickedAt, MAX_STEP_MILLIS)
    const ticker = setInterval(() => [elapsedAtTick, tickedAt] = [elapsed(), performance.now()], TICK_MILLIS)
    const sleepUntil = (due: number): Effect.Effect<void> =>
      Effect.flatMap(
        live.sleep(Duration.millis(Math.ceil(due - elapsed()))),
        () => elapsed() < due ? sleepUntil(due) : Effect.void
      )
    const millis = () => startMillis + Math.floor(elapsed())
    const nanos = () => startNanos + BigInt(Math.floor(elapsed() * 1e6))
    const clock = Object.assign(Object.create(live), {
      unsafeCurrentTimeMillis: millis,
      unsafeCurrentTimeNanos: nanos,
      currentTimeMillis: Effect.sync(millis),
      currentTimeNanos: Effect.sync(nanos),
      sleep: (duration: Duration.Duration) => Effect.suspend(() => sleepUntil(elapsed() + Duration.toMillis(duration)))
    })
    return Effect.ensuring(Effect.withClock(Effect.scoped(test), clock), Effect.sync(() => clearInterval(ticker)))
  })

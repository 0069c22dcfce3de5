/** Milliseconds for intervals. A `Clock`'s own milliseconds follow the wall clock's steps; its nanoseconds do not. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"

export const millisOf = (clock: Clock.Clock): number => Number(clock.unsafeCurrentTimeNanos() / 1000n) / 1000

export const now: Effect.Effect<number> = Clock.clockWith((clock) => Effect.sync(() => millisOf(clock)))

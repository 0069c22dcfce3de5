/** How long a pool waits before it starts a worker process again that has crashed. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"

/** A process that has served this many milliseconds resets its slot's count of failures. */
export const STABLE_MILLIS = 60_000

/** Milliseconds, doubling from 200 up to 30,000. Jitter keeps processes that died together from returning together. */
export const backOff = (failures: number): Effect.Effect<number> =>
  Effect.map(Random.nextRange(0.5, 1), (jitter) => Math.round(jitter * Math.min(200 * 2 ** (failures - 1), 30_000)))

/** Loops: one that runs in the background, and one that waits for a condition. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** Repeats `effect` in the background. The end of the scope stops it, even where the caller is uninterruptible. */
export const forkForever = <E>(effect: Effect.Effect<unknown, E>): Effect.Effect<void, never, Scope.Scope> =>
  effect.pipe(Effect.forever, Effect.interruptible, Effect.forkScoped, Effect.asVoid)

/** Checks `isDone` every 10 ms. The caller bounds the wait. */
export const pollUntil = (isDone: () => boolean): Effect.Effect<void> =>
  Effect.suspend(() => isDone() ? Effect.void : Effect.delay(pollUntil(isDone), 10))

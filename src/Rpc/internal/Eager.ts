/**
 * Combinators for a call's path, where most steps have succeeded by the time they return. Those skip the fiber's
 * interpreter, which costs more than the step itself. So a callback may run, and throw, before any fiber does.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"

/** `Exit.isExit` would also take an application's error whose `_tag` is "Success". */
export const hasSucceeded = <A>(effect: Effect.Effect<A, unknown, unknown>): effect is Exit.Success<A, never> =>
  (effect as Partial<Exit.Exit<A>>)._op === "Success"

export const flatMap = <A, E, R, B, E2, R2>(
  effect: Effect.Effect<A, E, R>,
  next: (value: A) => Effect.Effect<B, E2, R2>
): Effect.Effect<B, E | E2, R | R2> => hasSucceeded(effect) ? next(effect.value) : Effect.flatMap(effect, next)

export const catchAll = <A, E, E2>(
  effect: Effect.Effect<A, E>,
  recover: (error: E) => Effect.Effect<A, E2>
): Effect.Effect<A, E2> => hasSucceeded(effect) ? effect : Effect.catchAll(effect, recover)

export const mapError = <A, E, E2>(effect: Effect.Effect<A, E>, change: (error: E) => E2): Effect.Effect<A, E2> =>
  hasSucceeded(effect) ? effect : Effect.mapError(effect, change)

/** `Effect.onExit` for a callback, in a region that is uninterruptible already. */
export const tapExit = <A, E>(
  effect: Effect.Effect<A, E>,
  observe: (exit: Exit.Exit<A, E>) => void
): Effect.Effect<A, E> => {
  const end = (exit: Exit.Exit<A, E>): Exit.Exit<A, E> => (observe(exit), exit)
  return Effect.matchCauseEffect(effect, {
    onSuccess: (value) => end(Exit.succeed(value)),
    onFailure: (cause) => end(Exit.failCause(cause))
  })
}

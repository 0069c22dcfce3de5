/** Steps that have already succeeded go on at once, which spares each a trip through the runtime. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"

/** `Effect.succeed` makes the same class. Its `_tag` would not do, since a user's error can have any. */
const Success: unknown = Exit.void.constructor

export const isDone = <A, E, R>(effect: Effect.Effect<A, E, R>): effect is Exit.Success<A, never> =>
  effect?.constructor === Success

/** `next` may run, and throw, before this returns. */
export const flatMap = <A, E, R, B, E2, R2>(
  effect: Effect.Effect<A, E, R>,
  next: (value: A) => Effect.Effect<B, E2, R2>
): Effect.Effect<B, E | E2, R | R2> => isDone(effect) ? next(effect.value) : Effect.flatMap(effect, next)

export const catchAll = <A, E, E2>(
  effect: Effect.Effect<A, E>,
  recover: (error: E) => Effect.Effect<A, E2>
): Effect.Effect<A, E2> => isDone(effect) ? effect : Effect.catchAll(effect, recover)

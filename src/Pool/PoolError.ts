import * as Data from "effect/Data"

/** A pool could not do what it was asked. */
export class PoolError extends Data.TaggedError("PoolError")<{ readonly message: string }> {}

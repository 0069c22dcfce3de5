/** The error of a pool, with a message for its operator. */
import * as Data from "effect/Data"

/** A pool could not do what it was asked. */
export class PoolError extends Data.TaggedError("PoolError")<{ readonly message: string }> {}

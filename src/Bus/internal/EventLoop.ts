/** For long work on the main thread. */
import * as Effect from "effect/Effect"

/** Lets pending I/O run before the work goes on, which `Effect.yieldNow` does not promise. */
export const yieldToEventLoop: Effect.Effect<void> = Effect.async((resume) => void setImmediate(resume, Effect.void))

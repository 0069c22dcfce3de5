/** Counts what the gateway sends to the bus, and what it refuses. A local service counts its own requests. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { MethodMetrics } from "../../../Worker/Monitoring/MethodMetrics.js"
import type { Answer, Failure } from "../../../Worker/Serving/ErrorResponse.js"

/** One label for all, since clients choose the names. */
const metrics = new MethodMetrics("_bkpr.gateway", "forward", false)

export const refused = (failure: Failure): Failure => (metrics.onRejected(failure.tag), failure)

export const forwarded = (request: Effect.Effect<Answer>): Effect.Effect<Answer> =>
  Effect.acquireUseRelease(Effect.sync(() => metrics.onStart()), () => request, (startedAt, exit) =>
    Effect.sync(() => {
      metrics.onEnd(startedAt)
      if (Exit.isFailure(exit)) metrics.onError("Interrupted")
      else if (typeof exit.value !== "string") metrics.onError(exit.value.tag)
    }))

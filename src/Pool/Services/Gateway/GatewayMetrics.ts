/** Counts what the gateway sends to the bus, and what it refuses. A local service counts its own requests. */
import * as Effect from "effect/Effect"
import * as Eager from "../../../Rpc/internal/Eager.js"
import { MethodMetrics } from "../../../Worker/Monitoring/MethodMetrics.js"
import { type Answer, errorTagOf, type Failure } from "../../../Worker/Serving/ErrorResponse.js"

/** One label for all, since clients choose the names. */
const metrics = new MethodMetrics("_bkpr.gateway", "forward", false)

export const refused = (failure: Failure): Failure => (metrics.onRejected(failure.tag), failure)

export const forwarded = (request: Effect.Effect<Answer>): Effect.Effect<Answer> =>
  Effect.uninterruptibleMask((restore) => {
    const startedAt = metrics.onStart()
    return Eager.tapExit(restore(request), (exit) => metrics.onEnd(startedAt, errorTagOf(exit)))
  })

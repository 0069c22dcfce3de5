import { Clock, Data, Duration, Effect, Exit } from "effect"
import { type Client, RpcError } from "effect-beekeeper"

export class CircuitOpen extends Data.TaggedError("CircuitOpen")<{ readonly method: string }> {}

/** Any other error is an answer, and shows that the service is up. */
const OUTAGES: ReadonlyArray<string> = ["RequestTimeout", "Overloaded", "MethodNotAvailable", "ServerError", "BusError"]

const isOutage = (error: unknown): boolean => RpcError.isCallError(error) && OUTAGES.includes(error._tag)

/** After `limit` outages in a row, calls fail at once. Each `pause`, one goes through to see if the service is back. */
export const circuitBreaker = (limit: number, pause: Duration.DurationInput): Client.Middleware<CircuitOpen> => {
  let outages = 0
  let openUntil = 0
  return (next, { method }) =>
    Effect.gen(function* () {
      const now = yield* Clock.currentTimeMillis
      if (outages >= limit) {
        if (now < openUntil) return yield* new CircuitOpen({ method })
        openUntil = now + Duration.toMillis(pause)
      }
      const outcome = yield* Effect.either(next)
      outages = outcome._tag === "Left" && isOutage(outcome.left) ? outages + 1 : 0
      if (outages === limit) openUntil = (yield* Clock.currentTimeMillis) + Duration.toMillis(pause)
      return yield* Exit.fromEither(outcome)
    })
}

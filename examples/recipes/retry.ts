import { Effect, Schedule } from "effect"
import { type Client, RpcError } from "effect-beekeeper"

/** After these two errors the handler has not run, so any method may be tried again. */
const neverRan = (error: unknown): boolean =>
  error instanceof RpcError.Overloaded || error instanceof RpcError.MethodNotAvailable

export const retry: Client.Middleware = (next) =>
  Effect.retry(next, { while: neverRan, schedule: Schedule.jittered(Schedule.exponential("50 millis")), times: 5 })

/** What all requests to one service in this worker share. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"
import * as RuntimeFlags from "effect/RuntimeFlags"
import * as Tracer from "effect/Tracer"
import type { Connection } from "../../Bus/Driver.js"
import { renewRootFibers } from "../../Rpc/internal/EffectInternals.js"
import { isolator } from "./AsyncContextIsolation.js"
import type { ServiceQueue } from "./ConcurrencyLimiter.js"
import type { Dispatcher } from "./Dispatcher.js"

export type Fork = <A>(effect: Effect.Effect<A>) => Fiber.RuntimeFiber<A>

export interface ServiceRuntime {
  readonly connection: Connection
  readonly dispatcher: Dispatcher
  readonly queue: ServiceQueue
  /** What this worker calls itself in a stream's frames, and in the notice of its death. */
  readonly name: string
  readonly fork: Fork
}

/** Handlers run with the layer's services, logger and tracer, but each under its own caller's span. */
export const makeFork: Effect.Effect<Fork> = Effect.map(Effect.runtime<never>(), (runtime) => {
  const isolate = isolator()
  const forHandlers = runtime.pipe(
    Runtime.updateContext(Context.omit(Tracer.ParentSpan)),
    Runtime.enableRuntimeFlag(RuntimeFlags.Interruption)
  )
  return (effect) => {
    renewRootFibers()
    return isolate(() => Runtime.runFork(forHandlers, effect))
  }
})

/** Runs an application's code for a request: with the services it was built with, and nothing of the connection's. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { isolator } from "../../../Worker/Serving/AsyncContextIsolation.js"
import type { ActiveMessage } from "./ActiveMessages.js"

/** Interrupting the wait interrupts the effect, unless it `mayFinish`. Either way it counts until it has ended. */
export type Run = <A, E>(
  effect: Effect.Effect<A, E>,
  admission: ActiveMessage,
  mayFinish: boolean
) => Effect.Effect<Exit.Exit<A, E>>

export const make: Effect.Effect<Run, never, Scope.Scope> = Effect.gen(function* () {
  const runtime = Runtime.updateContext(yield* Effect.runtime<never>(), Context.omit(Tracer.ParentSpan))
  const running = yield* FiberSet.make<unknown, unknown>()
  const isolate = isolator()
  return (effect, admission, mayFinish) =>
    Effect.uninterruptibleMask((restore) => {
      const fiber = isolate(() => Runtime.runFork(runtime, Effect.interruptible(effect)))
      FiberSet.unsafeAdd(running, fiber)
      fiber.addObserver(admission.retain())
      return Effect.onInterrupt(restore(Fiber.await(fiber)), () => mayFinish ? Effect.void : Fiber.interruptFork(fiber))
    })
})

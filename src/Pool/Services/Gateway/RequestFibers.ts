/** Runs an application's code for a request: on a fiber of its own, with a deadline and the application's services. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import * as FiberSet from "effect/FiberSet"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import * as Tracer from "effect/Tracer"
import { Timers } from "../../../Bus/internal/Timers.js"
import { isolator } from "../../../Worker/Serving/AsyncContextIsolation.js"
import { RequestDeadline } from "../../../Worker/Serving/RequestDeadline.js"
import type { ActiveMessage } from "./ActiveMessages.js"

/**
 * Succeeds with undefined if the deadline passes first. That, or an interruption of the wait, interrupts the work if it
 * is `interruptible`. Either way its message stays active until the work has ended.
 */
export type Run = <A, E>(
  work: (deadline: RequestDeadline) => Effect.Effect<A, E>,
  options: { readonly message: ActiveMessage, readonly timeoutMillis: number, readonly interruptible: boolean }
) => Effect.Effect<Exit.Exit<A, E> | undefined>

export const make: Effect.Effect<Run, never, Scope.Scope> = Effect.gen(function* () {
  const runtime = Runtime.updateContext(yield* Effect.runtime<never>(), Context.omit(Tracer.ParentSpan))
  const timers = yield* Timers.make
  const running = yield* FiberSet.make()
  const isolate = isolator()
  return (work, { interruptible, message, timeoutMillis }) =>
    Effect.uninterruptibleMask((restore) => {
      const deadline = new RequestDeadline(timers, timeoutMillis)
      const fiber = isolate(() => Runtime.runFork(runtime, Effect.interruptible(work(deadline))))
      FiberSet.unsafeAdd(running, fiber)
      fiber.addObserver(message.retain())
      const woken = Effect.async<void>((resume) => {
        fiber.addObserver(() => resume(Effect.void))
        deadline.onPassed(() => resume(Effect.void))
      })
      return Effect.ensuring(Effect.map(restore(woken), () => fiber.unsafePoll() ?? undefined), Effect.sync(() => {
        deadline.clear()
        if (interruptible && fiber.unsafePoll() === null) fiber.unsafeInterruptAsFork(FiberId.none)
      }))
    })
})

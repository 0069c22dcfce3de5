/** Waits, up to a deadline, for an application's code that runs in the gateway's process on a fiber of its own. */
import * as Effect from "effect/Effect"
import type * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Scope from "effect/Scope"
import { Timers } from "../../../Bus/internal/Timers.js"
import { RequestDeadline } from "../../../Worker/Serving/RequestDeadline.js"
import { ScopedFibers } from "../../Http/ScopedFibers.js"
import type { ActiveMessage } from "./ActiveMessages.js"

/**
 * Succeeds with undefined if the deadline passes first. That, or an interruption of the wait, interrupts the work if it
 * is `interruptible`. Either way its message stays active until the work has ended.
 */
export type Run = <A, E>(
  start: (deadline: RequestDeadline) => Fiber.RuntimeFiber<A, E>,
  options: { readonly message: ActiveMessage, readonly timeoutMillis: number, readonly interruptible: boolean }
) => Effect.Effect<Exit.Exit<A, E> | undefined>

export const make: Effect.Effect<Run, never, Scope.Scope> = Effect.gen(function* () {
  const timers = yield* Timers.make
  const running = yield* ScopedFibers.make
  return (start, { interruptible, message, timeoutMillis }) =>
    Effect.uninterruptibleMask((restore) => {
      const deadline = new RequestDeadline(timers, timeoutMillis)
      const fiber = running.add(start(deadline))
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

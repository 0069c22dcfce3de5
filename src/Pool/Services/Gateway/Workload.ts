/** The requests that are under way at a gateway: their bounds, and the wait for them at a stop. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { CurrentHost, DEFAULT_GRACE_PERIOD } from "../../../Worker/Host.js"

const MAX_REQUESTS = 10_000
const MAX_BYTES = 256 * 1024 * 1024

export interface Workload {
  hasRoom(requests: number, bytes: number): boolean
  /** Counts a request for as long as it runs. */
  hold<A>(effect: Effect.Effect<A>, bytes: number): Effect.Effect<A>
  /** The same, on a fiber that outlives its client. */
  detach(effect: Effect.Effect<void>, bytes: number): Effect.Effect<void>
  /** Waits for `done`. All such waits share one grace period, which begins with the first. */
  withinGrace(done: Effect.Effect<void>): Effect.Effect<void>
}

export const make: Effect.Effect<Workload, never, Scope.Scope> = Effect.gen(function* () {
  const host = Option.getOrUndefined(yield* Effect.serviceOption(CurrentHost))
  const fork = yield* FiberSet.makeRuntime<never>()
  const idle = Effect.unsafeMakeLatch(true)
  let [requests, held] = [0, 0]
  const count = (change: 1 | -1, bytes: number): void => {
    held += change * bytes
    if ((requests += change) === 0) idle.unsafeOpen()
    else idle.unsafeClose()
  }

  let dueAt: number | undefined
  // On the real clock, which is the one that sockets follow.
  const graceOver = Effect.async<void>((resume) => {
    dueAt ??= performance.now() + (host?.graceMillis ?? Duration.toMillis(DEFAULT_GRACE_PERIOD))
    const timer = setTimeout(resume, Math.max(dueAt - performance.now(), 0), Effect.void)
    return Effect.sync(() => clearTimeout(timer))
  })
  const withinGrace: Workload["withinGrace"] = (done) =>
    Effect.raceFirst(Effect.interruptible(done), Effect.interruptible(graceOver))
  yield* Effect.addFinalizer(() =>
    Effect.zipRight(
      withinGrace(idle.await),
      Effect.suspend(() =>
        requests === 0
          ? Effect.void
          : Effect.logWarning(`The grace period is over, and the gateway has ${requests} unfinished`)
      )
    )
  )

  return {
    hasRoom: (more, bytes) => requests + more <= MAX_REQUESTS && held + bytes <= MAX_BYTES,
    hold: (effect, bytes) =>
      Effect.acquireUseRelease(
        Effect.sync(() => count(1, bytes)),
        () => effect,
        () => Effect.sync(() => count(-1, bytes))
      ),
    detach: (effect, bytes) =>
      Effect.sync(() => {
        count(1, bytes)
        fork(Effect.interruptible(effect)).addObserver(() => count(-1, bytes))
      }),
    withinGrace
  }
})

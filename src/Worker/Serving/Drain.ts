/** A graceful stop of one service: take no more, finish the backlog and what is running, all within a bound. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { waitAtMost } from "../../Bus/internal/Timers.js"
import { type ActiveRequest, streamStopped } from "./ActiveRequest.js"
import type { Admission } from "./Admission.js"

/** After the grace period: for interrupted handlers' finalizers, and for passing the backlog on. */
export const CLEANUP_MILLIS = 2_000

/** A stream that has sent nothing for this long may never end by itself. */
const IDLE_STREAM_MILLIS = 1_000

const idle = (admission: Admission): Effect.Effect<void> =>
  Effect.async((resume) => {
    admission.onIdle = () => resume(Effect.void)
    if (admission.requests.size === 0) resume(Effect.void)
  })

const endIdleStreams = (admission: Admission): Effect.Effect<never> =>
  Effect.sync(() => {
    const since = admission.runtime.connection.timers.now() - IDLE_STREAM_MILLIS
    for (const request of [...admission.requests]) {
      if (request.stream && request.stream.activeAt <= since) request.abort(streamStopped())
    }
  }).pipe(Effect.zipRight(Effect.sleep(IDLE_STREAM_MILLIS / 4)), Effect.forever)

/** A call that starts late may be cut off, so other workers are asked first. With none left, it runs here. */
const requeueBacklog = (admission: Admission): void => {
  const requeue = (request: ActiveRequest): void =>
    request.requeue(() => admission.onLateCall === requeue ? request.enqueue() : request.abort("requeued"))
  admission.onLateCall = requeue
  for (const request of [...admission.requests]) if (request.isWaitingCall) requeue(request)
}

/** Some brokers confirm a message that nobody consumes like any other. */
const warnOfUnsafeRequeue = ({ runtime: { connection, dispatcher }, requests }: Admission): Effect.Effect<void> => {
  const count = [...requests].filter((request) => request.isWaitingCall).length
  return count === 0 || connection.capabilities.reportsNoConsumers ? Effect.void : Effect.logWarning(
    `${dispatcher.routes.service.name} offers its waiting requests to other workers: ${count}. `
      + "If there is no other they are lost, and Perl's ToyBroker does not tell."
  )
}

const abortAll = (admission: Admission): void => {
  admission.onLateCall = (request) => request.abort("requeued")
  // Newest first, or a waiting request could start in the slot that a running one leaves.
  for (const request of [...admission.requests].reverse()) {
    request.abort(request.isWaitingCall || request.route.method?.idempotent ? "requeued" : "stopped")
  }
}

/** `leave` has the consumers leave, and completes when the broker has nothing more for this worker. */
export const drain = (admission: Admission, leave: Effect.Effect<void>, graceMillis: number): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { connection, dispatcher } = admission.runtime
    const finishing = yield* Effect.zipRight(leave, idle(admission)).pipe(
      Effect.raceFirst(endIdleStreams(admission)),
      Effect.interruptible,
      Effect.fork
    )
    const finishesWithin = (millis: number): Effect.Effect<boolean> =>
      Effect.zipRight(waitAtMost(millis, Fiber.await(finishing)), Effect.map(Fiber.poll(finishing), Option.isSome))

    if (yield* finishesWithin(graceMillis / 2)) return
    yield* warnOfUnsafeRequeue(admission)
    requeueBacklog(admission)
    if (yield* finishesWithin(graceMillis / 2)) return
    const left = `${dispatcher.routes.service.name} has ${admission.requests.size} unfinished`
    yield* Effect.logWarning(`The grace period of ${graceMillis} ms is over, and ${left}`)
    abortAll(admission)
    connection.reportsDeathOnClose = !(yield* finishesWithin(CLEANUP_MILLIS))
    for (const request of admission.requests) request.countAsDropped()
    yield* Fiber.interrupt(finishing)
  })

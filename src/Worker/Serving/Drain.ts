/** A graceful stop of one service: take no more, finish the backlog and what is running, all within a bound. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Option from "effect/Option"
import { waitAtMost } from "../../Bus/internal/Timers.js"
import { type ActiveRequest, streamStopped } from "./ActiveRequest.js"
import type { Admission } from "./Admission.js"

/** After the grace period: for interrupted handlers' finalizers, and for passing the backlog on. */
export const WRAP_UP_MILLIS = 2_000

/** A stream that has sent nothing for this long may never end by itself. */
const IDLE_STREAM_MILLIS = 1_000

const idle = (intake: Admission): Effect.Effect<void> =>
  Effect.async((resume) => {
    intake.onIdle = () => resume(Effect.void)
    if (intake.jobs.size === 0) resume(Effect.void)
  })

const endIdleStreams = (intake: Admission): Effect.Effect<never> =>
  Effect.sync(() => {
    const since = intake.desk.connection.timers.now() - IDLE_STREAM_MILLIS
    for (const job of [...intake.jobs]) if (job.sender && job.sender.activeAt <= since) job.end(streamStopped())
  }).pipe(Effect.zipRight(Effect.sleep(IDLE_STREAM_MILLIS / 4)), Effect.forever)

/** A call that starts late may be cut off, so other workers get the first say. With none left, it runs here. */
const shareBacklog = (intake: Admission): void => {
  const offer = (job: ActiveRequest): void =>
    job.offerBack(() => intake.onLateCall === offer ? job.enqueue() : job.end("handed back"))
  intake.onLateCall = offer
  for (const job of [...intake.jobs]) if (job.isWaitingCall) offer(job)
}

/** Some brokers confirm a message that nobody consumes like any other. */
const warnOfBlindOffer = ({ desk: { connection, dispatcher }, jobs }: Admission): Effect.Effect<void> => {
  const count = [...jobs].filter((job) => job.isWaitingCall).length
  return count === 0 || connection.capabilities.reportsNoConsumers ? Effect.void : Effect.logWarning(
    `${dispatcher.routes.service.name} offers its waiting requests to other workers: ${count}. `
      + "If there is no other they are lost, and Perl's ToyBroker does not tell."
  )
}

const endAll = (intake: Admission): void => {
  intake.onLateCall = (job) => job.end("handed back")
  // Newest first, or a waiting job could start in the slot that a running one leaves.
  for (const job of [...intake.jobs].reverse()) {
    job.end(job.isWaitingCall || job.route.method?.idempotent ? "handed back" : "stopped")
  }
}

/** `leave` unsubscribes, and completes when the broker has nothing more for this worker. */
export const drain = (intake: Admission, leave: Effect.Effect<void>, graceMillis: number): Effect.Effect<void> =>
  Effect.gen(function* () {
    const { connection, dispatcher } = intake.desk
    const finishing = yield* Effect.zipRight(leave, idle(intake)).pipe(
      Effect.raceFirst(endIdleStreams(intake)),
      Effect.interruptible,
      Effect.fork
    )
    const finishesWithin = (millis: number): Effect.Effect<boolean> =>
      Effect.zipRight(
        waitAtMost(millis, Fiber.await(finishing)),
        Effect.map(Fiber.poll(finishing), Option.isSome)
      )

    if (yield* finishesWithin(graceMillis / 2)) return
    yield* warnOfBlindOffer(intake)
    shareBacklog(intake)
    if (yield* finishesWithin(graceMillis / 2)) return
    const left = `${dispatcher.routes.service.name} has ${intake.jobs.size} unfinished`
    yield* Effect.logWarning(`The grace period of ${graceMillis} ms is over, and ${left}`)
    endAll(intake)
    connection.reportsDeathOnClose = !(yield* finishesWithin(WRAP_UP_MILLIS))
    for (const job of intake.jobs) job.countAsGivenUp()
    yield* Fiber.interrupt(finishing)
  })

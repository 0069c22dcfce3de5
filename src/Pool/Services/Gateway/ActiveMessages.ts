/** The requests that are under way at a gateway: their bounds, and the wait for them at a stop. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import { CurrentWorker, DEFAULT_GRACE_PERIOD } from "../../../Worker/Serving/WorkerRuntime.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"

const MAX_REQUESTS = 10_000

/** What a request takes beside its text: its fibers, its timer and its place in the tables. */
const REQUEST_BYTES = 8 * 1024

/** A message that is larger than the budget runs alone, but for small ones. */
const chargeFor = (requests: number, bytes: number): number =>
  Math.min(bytes + requests * REQUEST_BYTES, MemoryLimits.heap.limit * 7 / 8)

interface Totals {
  /** Messages that something still works on. */
  admissions: number
  /** Their requests that have no answer yet. */
  unfinished: number
  readonly idle: Effect.Latch
}

/** A message's place in the budget. It is given back when the last who needs it has ended. */
export class ActiveMessage {
  private readonly reservation: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
  private holders: number = 0

  constructor(private readonly totals: Totals, private unfinished: number, bytes: number) {
    this.reservation.resize(chargeFor(unfinished, bytes))
    totals.admissions++
    totals.unfinished += unfinished
    totals.idle.unsafeClose()
  }

  /** Keeps the place, until the function that it returns is called. */
  retain(): () => void {
    this.holders++
    return () => void (--this.holders === 0 && this.release())
  }

  /** One of its requests has an answer. */
  finishOne(): void {
    this.unfinished--
    this.totals.unfinished--
  }

  /** Returns whether there is room to keep that many characters of a response. */
  keep(length: number): boolean {
    const bytes = MemoryLimits.ofText(length)
    if (!MemoryLimits.heap.hasRoomForResponse(bytes)) return false
    this.reservation.resize(this.reservation.bytes + bytes)
    return true
  }

  /** Undoes a `keep`. */
  drop(length: number): void {
    this.reservation.resize(this.reservation.bytes - MemoryLimits.ofText(length))
  }

  private release(): void {
    const { totals } = this
    this.reservation.release()
    totals.unfinished -= this.unfinished
    if (--totals.admissions === 0) totals.idle.unsafeOpen()
  }
}

export interface ActiveMessages {
  hasRoom(requests: number, bytes: number): boolean
  /** Counts a message for as long as `use` runs, and for as long as anything retains its admission. */
  hold<A>(requests: number, bytes: number, use: (admission: ActiveMessage) => Effect.Effect<A>): Effect.Effect<A>
  /** Runs one of its requests on a fiber that outlives the client. */
  detach(effect: Effect.Effect<void>, admission: ActiveMessage): Effect.Effect<void>
  /**
   * Waits for `done`. All such waits share one grace period, which begins with the first. What is unfinished at its end
   * counts as given up, with the messages that were read and are still `waiting` for room.
   */
  withinGrace(done: Effect.Effect<void>, waiting?: () => number): Effect.Effect<void>
}

export const make: Effect.Effect<ActiveMessages, never, Scope.Scope> = Effect.gen(function* () {
  const host = Option.getOrUndefined(yield* Effect.serviceOption(CurrentWorker))
  const fork = yield* FiberSet.makeRuntime<never>()
  const totals: Totals = { admissions: 0, unfinished: 0, idle: Effect.unsafeMakeLatch(true) }

  let dueAt: number | undefined
  let hasGivenUp = false
  // On the real clock, which is the one that sockets follow.
  const graceOver = Effect.async<void>((resume) => {
    dueAt ??= performance.now() + (host?.graceMillis ?? Duration.toMillis(DEFAULT_GRACE_PERIOD))
    const timer = setTimeout(resume, Math.max(dueAt - performance.now(), 0), Effect.void)
    return Effect.sync(() => clearTimeout(timer))
  })
  const giveUp = (count: number): Effect.Effect<void> => {
    if (hasGivenUp || count === 0) return Effect.void
    hasGivenUp = true
    DroppedRequests.add(count)
    return Effect.logWarning(`The grace period is over, and the gateway has ${count} unfinished`)
  }
  const withinGrace: ActiveMessages["withinGrace"] = (done, waiting = () => 0) =>
    Effect.flatMap(
      Effect.raceFirst(Effect.interruptible(Effect.as(done, true)), Effect.interruptible(Effect.as(graceOver, false))),
      (isDone) => isDone ? Effect.void : giveUp(totals.unfinished + waiting())
    )
  yield* Effect.addFinalizer(() => withinGrace(totals.idle.await))

  return {
    hasRoom: (requests, bytes) =>
      totals.unfinished + requests <= MAX_REQUESTS && MemoryLimits.heap.hasRoom(chargeFor(requests, bytes)),
    hold: (requests, bytes, use) =>
      Effect.uninterruptibleMask((restore) => {
        const admission = new ActiveMessage(totals, requests, bytes)
        const release = admission.retain()
        return Effect.ensuring(restore(Effect.suspend(() => use(admission))), Effect.sync(release))
      }),
    detach: (effect, admission) =>
      Effect.sync(() => {
        const release = admission.retain()
        fork(Effect.interruptible(effect)).addObserver(release)
      }),
    withinGrace
  }
})

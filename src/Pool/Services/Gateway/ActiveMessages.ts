/** Counts and bounds the messages that a gateway is working on, and waits for them at a stop. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import * as Eager from "../../../Rpc/internal/Eager.js"
import { CurrentWorker, DEFAULT_GRACE_PERIOD } from "../../../Worker/Serving/WorkerRuntime.js"
import type { Fork } from "../../Http/ConnectionAcceptor.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"
import { ScopedFibers } from "../../Http/ScopedFibers.js"

const MAX_REQUESTS = 10_000

/** What a request takes beside its text: its fibers, its timer and its place in the tables. */
const REQUEST_BYTES = 8 * 1024

/** Capped, so that a message larger than the budget can still run, with only small ones beside it. */
const chargeFor = (requests: number, bytes: number): number =>
  Math.min(bytes + requests * REQUEST_BYTES, MemoryLimits.heap.limit * 7 / 8)

/** One message's share of the memory budget. It is released when the last fiber that works on the message has ended. */
export class ActiveMessage {
  private readonly reservation: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
  private holders: number = 0

  constructor(private readonly all: ActiveMessages, private unfinished: number, bytes: number) {
    this.reservation.resize(chargeFor(unfinished, bytes))
    all.count(1, unfinished)
  }

  /** Keeps the message active until the returned function is called. */
  retain(): () => void {
    this.holders++
    return () => {
      if (--this.holders > 0) return
      this.reservation.release()
      this.all.count(-1, -this.unfinished)
    }
  }

  /** One of its requests has an answer. */
  finishOne(): void {
    this.unfinished--
    this.all.count(0, -1)
  }

  /** Reserves memory for that many characters of a response. Returns whether there was room. */
  reserve(length: number): boolean {
    const bytes = MemoryLimits.ofText(length)
    return MemoryLimits.hasRoomForResponse(bytes) && (this.reservation.add(bytes), true)
  }

  unreserve(length: number): void {
    this.reservation.add(-MemoryLimits.ofText(length))
  }
}

export class ActiveMessages {
  private messages: number = 0
  /** Their requests that have no answer yet. */
  private unfinished: number = 0
  private readonly idle: Effect.Latch = Effect.unsafeMakeLatch(true)
  private graceEndsAt: number | undefined
  private hasDropped: boolean = false

  static readonly make: Effect.Effect<ActiveMessages, never, Scope.Scope> = Effect.gen(function* () {
    const worker = Option.getOrUndefined(yield* Effect.serviceOption(CurrentWorker))
    const graceMillis = worker?.graceMillis ?? Duration.toMillis(DEFAULT_GRACE_PERIOD)
    const all = new ActiveMessages((yield* ScopedFibers.make).fork, graceMillis)
    yield* Effect.addFinalizer(() => all.withinGrace(all.idle.await, () => 0))
    return all
  })

  private constructor(private readonly fork: Fork, private readonly graceMillis: number) {}

  hasRoom(requests: number, bytes: number): boolean {
    return this.unfinished + requests <= MAX_REQUESTS && MemoryLimits.heap.hasRoom(chargeFor(requests, bytes))
  }

  /** Only an `ActiveMessage` calls it. */
  count(messages: number, requests: number): void {
    this.messages += messages
    this.unfinished += requests
    if (this.messages === 0) this.idle.unsafeOpen()
    else this.idle.unsafeClose()
  }

  /** Counts a message for as long as `use` runs, and for as long as anything retains it. */
  hold<A>(requests: number, bytes: number, use: (message: ActiveMessage) => Effect.Effect<A>): Effect.Effect<A> {
    return Effect.uninterruptibleMask((restore) => {
      const message = new ActiveMessage(this, requests, bytes)
      return Eager.tapExit(restore(Effect.suspend(() => use(message))), message.retain())
    })
  }

  /** Runs one of a message's requests on a fiber that outlives the client. */
  detach(effect: Effect.Effect<void>, message: ActiveMessage): Effect.Effect<void> {
    return Effect.sync(() => {
      const release = message.retain()
      this.fork(effect).addObserver(release)
    })
  }

  /**
   * Waits for `done`. All such waits share one grace period, which begins with the first. The requests that are
   * unfinished at its end count as dropped, and so does the `backlog` of messages that were read and never started.
   */
  withinGrace(done: Effect.Effect<void>, backlog: () => number): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      this.graceEndsAt ??= performance.now() + this.graceMillis
      const waited = Effect.timeoutOption(Effect.interruptible(done), this.graceEndsAt - performance.now())
      // Sockets follow the real clock, also where a test has replaced Effect's.
      if (Option.isSome(yield* Effect.withClock(waited, Clock.make()))) return
      const dropped = this.unfinished + backlog()
      if (this.hasDropped || dropped === 0) return
      this.hasDropped = true
      DroppedRequests.add(dropped)
      yield* Effect.logWarning(`The grace period is over, and the gateway has ${dropped} unfinished`)
    })
  }
}

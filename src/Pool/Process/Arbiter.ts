/**
 * Keeps the configured number of processes running. One fiber owns the table of slots, and every event is queued as a
 * change to it. After each change, `reconcile` fills the empty slots, which covers starts, scaling and crashes alike.
 */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as SubscriptionRef from "effect/SubscriptionRef"
import * as MonotonicTime from "../../Bus/internal/MonotonicTime.js"
import type { ReportedChild } from "../Control/ControlProtocol.js"
import { PoolError } from "../PoolError.js"
import { backOff, STABLE_MILLIS } from "./RestartBackoff.js"
import type { Spare } from "./SpareProcesses.js"

/** One worker process, or the slot that waits for one. */
export interface ChildStatus extends ReportedChild {
  /** `"crashed"` and `"failed to boot"` wait for their next try, and have no `pid`. */
  readonly state: "starting" | "ready" | "stopping" | "crashed" | "failed to boot"
}

/** How a process ended by itself. */
export type ProcessEnd =
  | { readonly _tag: "Stopped" }
  | { readonly _tag: "Failed", readonly error: string }

/** What a process reports while it runs. */
export interface ProcessEvents {
  readonly spawned: (pid: number | undefined) => void
  readonly ready: () => void
  readonly memory: (bytes: number) => void
}

/** How to run the processes of one worker of the config. */
export interface LaunchSpec {
  readonly name: string
  /** At least 1. */
  readonly count: number
  /** In bytes; 0 is no limit. */
  readonly maxMemory: number
  /** How to start one of its processes ahead of time, if that is worth it. */
  readonly spare?: (() => Spare | undefined) | undefined
  /** Lasts as long as one process. Interrupting it stops the process, and waits for that. */
  readonly run: (events: ProcessEvents) => Effect.Effect<ProcessEnd>
}

export interface Child {
  readonly spec: LaunchSpec
  /** By the wall clock, for show. `spawnedAt` and `readyAt` are monotonic. */
  readonly startedAt: number
  readonly spawnedAt: number
  readonly booted: Deferred.Deferred<void, PoolError>
  /** Succeeds with the reason. */
  readonly exited: Deferred.Deferred<string>
  pid?: number | undefined
  memory?: number
  readyAt?: number
  isRetired?: boolean
  fiber?: Fiber.Fiber<unknown>
}

/** Holds one process at a time, and keeps count of those before it. */
export interface Slot {
  spec: LaunchSpec
  child?: Child | undefined
  /** Set while the slot backs off. Each wait is a new object, so a timer can tell whether it still counts. */
  wait?: { readonly state: "crashed" | "failed to boot" } | undefined
  failures: number
  restarts: number
  lastError?: string
}

export interface Arbiter {
  readonly children: Effect.Effect<ReadonlyArray<ChildStatus>>
  /** The present children, and then each change but that of memory. A slow reader gets only the latest. */
  readonly changes: Stream.Stream<ReadonlyArray<ChildStatus>>
  readonly slots: Effect.Effect<ReadonlyArray<Slot>>
  /** Sets what should run. Each canary takes a slot. Other running processes stay until `swap` replaces them. */
  readonly configure: (specs: ReadonlyArray<LaunchSpec>, canaries?: ReadonlyArray<Child>) => Effect.Effect<void>
  /** Starts a process outside any slot. It is stopped with the scope, unless it has a slot by then. */
  readonly candidate: (spec: LaunchSpec) => Effect.Effect<Child, never, Scope.Scope>
  /** Gives a slot to a candidate, and retires the process that held it. */
  readonly swap: (slot: Slot, candidate: Child) => Effect.Effect<void, PoolError>
  /** Stops all processes, and waits for them. */
  readonly drain: Effect.Effect<void>
}

const label = ({ pid, spec }: Child): string => `Worker ${spec.name}${pid === undefined ? "" : ` (pid ${pid})`}`

const statusOf = (child: Child, slot?: Slot): ChildStatus => ({
  worker: child.spec.name,
  state: child.isRetired ? "stopping" : child.readyAt === undefined ? "starting" : "ready",
  pid: child.pid,
  startedAt: child.startedAt,
  memory: child.memory,
  restarts: slot?.restarts ?? 0,
  lastError: slot?.lastError
})

export const make: Effect.Effect<Arbiter, never, Scope.Scope> = Effect.gen(function* () {
  // Bounded by the processes, each of which queues a handful of changes in its life.
  const queue = yield* Queue.unbounded<Effect.Effect<void>>()
  const published = yield* SubscriptionRef.make<ReadonlyArray<ChildStatus>>([])
  const fibers = yield* FiberSet.make()
  const alive = new Set<Child>()
  let slots: ReadonlyArray<Slot> = []
  let isDraining = false

  const post = (change: Effect.Effect<void>): void => void Queue.unsafeOffer(queue, change)
  const fork = (effect: Effect.Effect<unknown>): Effect.Effect<Fiber.Fiber<unknown>> => FiberSet.run(fibers, effect)
  const slotOf = (child: Child): Slot | undefined => slots.find((slot) => slot.child === child)

  /** Waits until the change is made and acted on. */
  const ask = <A, E>(change: Effect.Effect<A, E>): Effect.Effect<A, E> =>
    Effect.flatMap(Deferred.make<A, E>(), (reply) => {
      post(Effect.asVoid(Effect.intoDeferred(Effect.zipLeft(change, reconcile), reply)))
      return Deferred.await(reply)
    })

  const children = Effect.sync((): ReadonlyArray<ChildStatus> => [
    ...slots.map((slot) =>
      slot.child ? statusOf(slot.child, slot) : {
        worker: slot.spec.name,
        state: slot.wait?.state ?? "starting",
        restarts: slot.restarts,
        lastError: slot.lastError
      } as const),
    ...[...alive].filter((child) => !slotOf(child)).map((child) => statusOf(child))
  ])

  const onEnd = Effect.fnUntraced(function* (child: Child, end: ProcessEnd | undefined) {
    alive.delete(child)
    const state = child.readyAt === undefined ? "failed to boot" : "crashed"
    const error = end?._tag === "Failed" ? end.error : undefined
    const message = `${label(child)} ${error === undefined ? "stopped" : `${state}: ${error}`}`
    yield* Deferred.fail(child.booted, new PoolError({ message }))
    yield* Deferred.succeed(child.exited, message)
    const slot = slotOf(child)
    if (slot === undefined) return
    slot.child = undefined
    slot.restarts++
    if (error === undefined) return yield* Effect.logInfo(`${message}; starting another`)
    const isStable = child.readyAt !== undefined && (yield* MonotonicTime.now) - child.readyAt >= STABLE_MILLIS
    slot.failures = isStable ? 1 : slot.failures + 1
    slot.lastError = error
    const wait = slot.wait = { state }
    const delay = yield* backOff(slot.failures)
    yield* Effect.logError(`${label(child)} ${state}, next try in ${(delay / 1000).toFixed(1)} s: ${error}`)
    yield* fork(Effect.delay(Effect.sync(() => post(Effect.sync(() => {
      if (slot.wait === wait) slot.wait = undefined
    }))), delay))
  })

  const spawn = Effect.fnUntraced(function* (spec: LaunchSpec) {
    const child: Child = {
      spec,
      startedAt: yield* Clock.currentTimeMillis,
      spawnedAt: yield* MonotonicTime.now,
      booted: yield* Deferred.make<void, PoolError>(),
      exited: yield* Deferred.make<string>()
    }
    alive.add(child)
    // A rollout that is asked for during the stop starts nothing.
    const fiber = yield* FiberSet.run(fibers, Effect.suspend(() => isDraining ? Effect.interrupt : spec.run({
      spawned: (pid) => post(Effect.sync(() => void (child.pid = pid))),
      memory: (bytes) => child.memory = bytes,
      ready: () => post(Effect.flatMap(MonotonicTime.now, (now) => {
        child.readyAt = now
        return Effect.asVoid(Deferred.succeed(child.booted, undefined))
      }))
    })))
    fiber.addObserver((exit) => post(onEnd(child, exit._tag === "Success" ? exit.value : undefined)))
    child.fiber = fiber
    return child
  })

  const retire = (child: Child | undefined): Effect.Effect<void> =>
    Effect.suspend(() => {
      if (child === undefined) return Effect.void
      child.isRetired = true
      return Fiber.interruptFork(child.fiber!)
    })

  const assign = (slot: Slot, child: Child): Effect.Effect<void> => {
    const old = slot.child
    Object.assign(slot, { child, wait: undefined, failures: 0 })
    return retire(old)
  }

  const reconcile: Effect.Effect<void> = Effect.gen(function* () {
    for (const slot of slots) {
      if (slot.child === undefined && slot.wait === undefined) slot.child = yield* spawn(slot.spec)
    }
  })

  const configure = Effect.fnUntraced(function* (specs: ReadonlyArray<LaunchSpec>, canaries: ReadonlyArray<Child>) {
    const before = slots
    slots = specs.flatMap((spec) => {
      // Where there are too many, those that serve stay.
      const kept = before.filter((slot) => slot.spec.name === spec.name)
        .sort((a, b) => Number(a.child?.readyAt === undefined) - Number(b.child?.readyAt === undefined))
      return Array.from({ length: spec.count }, (_, index): Slot =>
        Object.assign(kept[index] ?? { restarts: 0 }, { spec, wait: undefined, failures: 0 }))
    })
    for (const slot of before) if (!slots.includes(slot)) yield* retire(slot.child)
    for (const child of canaries) {
      if (alive.has(child)) yield* assign(slots.find((slot) => slot.spec === child.spec)!, child)
    }
  })

  yield* Queue.take(queue).pipe(
    Effect.flatten,
    Effect.zipRight(reconcile),
    Effect.zipRight(Effect.flatMap(children, (list) => SubscriptionRef.set(published, list))),
    Effect.catchAllDefect((defect) => Effect.logError("The pool's supervisor hit a bug", defect)),
    Effect.forever,
    Effect.interruptible,
    Effect.forkScoped
  )

  return {
    children,
    changes: Stream.buffer(published.changes, { capacity: 1, strategy: "sliding" }),
    slots: Effect.sync(() => slots),
    configure: (specs, canaries = []) => ask(configure(specs, canaries)),
    candidate: (spec) =>
      Effect.acquireRelease(ask(spawn(spec)), (child) =>
        ask(Effect.suspend(() => slotOf(child) ? Effect.void : retire(child)))),
    swap: (slot, child) =>
      ask(Effect.suspend(() =>
        alive.has(child)
          ? assign(slot, child)
          : Effect.flatMap(Deferred.await(child.exited), (message) => new PoolError({ message })))),
    drain: Effect.gen(function* () {
      isDraining = true
      yield* ask(Effect.zipRight(configure([], []), Effect.suspend(() => Effect.forEach(alive, retire))))
      yield* Effect.forEach([...alive], (child) => Deferred.await(child.exited))
    })
  }
})

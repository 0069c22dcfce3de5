/** Rolling reloads and restarts. Each step starts a replacement, waits until it serves, and stops the old process. */
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as DidYouMean from "../../Bus/Config/DidYouMean.js"
import * as MonotonicTime from "../../Bus/internal/MonotonicTime.js"
import { PoolError } from "../PoolError.js"
import type { Arbiter, Child, LaunchSpec, Slot } from "./Arbiter.js"

export interface RolloutOptions {
  /** Between one process and the next. */
  readonly delay?: Duration.DurationInput | undefined
  /** Called with a line of text for each process that is replaced, and for each warning. */
  readonly onProgress?: ((text: string) => Effect.Effect<void>) | undefined
}

export interface RestartOptions extends RolloutOptions {
  /** Default: all. */
  readonly worker?: string | undefined
}

/** How long new code must stay up before any old process is stopped for it. */
const MIN_UPTIME = "500 millis"

export const UNCHANGED = "Nothing was reloaded, and the old workers keep serving."

const booted = (child: Child): Effect.Effect<void, PoolError> => Deferred.await(child.booted)

const exited = (child: Child): Effect.Effect<string> => Deferred.await(child.exited)

const all = <A, E, R>(items: Iterable<A>, f: (item: A) => Effect.Effect<unknown, E, R>): Effect.Effect<void, E, R> =>
  Effect.forEach(items, f, { concurrency: "unbounded", discard: true })

const childrenOf = (slots: ReadonlyArray<Slot>): ReadonlyArray<Child> => slots.flatMap((slot) => slot.child ?? [])

const bootsAndStaysUp = (child: Child): Effect.Effect<void, PoolError> =>
  booted(child).pipe(
    Effect.zipRight(Effect.timeoutOption(exited(child), MIN_UPTIME)),
    Effect.flatMap((why) => why._tag === "None" ? Effect.void : new PoolError({ message: why.value }))
  )

const replace = (arbiter: Arbiter, slot: Slot, check: typeof booted): Effect.Effect<Child, PoolError> =>
  arbiter.candidate(slot.spec).pipe(
    Effect.tap(check),
    Effect.tap((child) => arbiter.swap(slot, child)),
    Effect.scoped
  )

type ReportStep = (child: Child, old?: Child) => Effect.Effect<void>

const progressReporter = (total: number, { onProgress }: RolloutOptions): ReportStep => {
  let done = 0
  return ({ pid, spec }, old) => {
    const replaces = old?.pid === undefined ? "" : `, in place of ${old.pid}`
    return onProgress?.(`[${++done}/${total}] ${spec.name}: pid ${pid} is ready${replaces}`) ?? Effect.void
  }
}

/** Fails with the first process that does not boot. */
export const start = (arbiter: Arbiter, specs: ReadonlyArray<LaunchSpec>): Effect.Effect<void, PoolError> =>
  Effect.zipRight(arbiter.configure(specs), Effect.flatMap(arbiter.slots, (slots) => all(childrenOf(slots), booted)))

/**
 * First a canary process of each worker tries the new config and code. Only then does anything change, beginning with
 * `onCommit`. It ends when the last old process has gone.
 */
export const reload = (
  arbiter: Arbiter,
  specs: ReadonlyArray<LaunchSpec>,
  options: RolloutOptions & { readonly onCommit: Effect.Effect<void> }
): Effect.Effect<void, PoolError> =>
  Effect.gen(function* () {
    const report = progressReporter(specs.reduce((sum, { count }) => sum + count, 0), options)
    const before = yield* Effect.scoped(Effect.gen(function* () {
      const canaries = yield* Effect.forEach(specs, arbiter.candidate)
      yield* Effect.mapError(all(canaries, bootsAndStaysUp), ({ message }) =>
        new PoolError({ message: `${UNCHANGED} ${message}` }))
      const before = new Map((yield* arbiter.slots).map((slot) => [slot, slot.child]))
      yield* Effect.zipRight(arbiter.configure(specs, canaries), options.onCommit)
      return before
    }))
    const slots = yield* arbiter.slots
    const old = [...before.values()].flatMap((child) => child ?? [])
    const renew = Effect.fnUntraced(function* (slot: Slot) {
      const held = slot.child
      if (held?.spec === slot.spec) return yield* Effect.andThen(booted(held), () => report(held, before.get(slot)))
      yield* Effect.sleep(options.delay ?? 0)
      yield* report(yield* replace(arbiter, slot, booted), held)
    })
    yield* all(specs, (spec) => Effect.forEach(slots.filter((slot) => slot.spec === spec), renew)).pipe(
      Effect.mapError(({ message }) =>
        new PoolError({ message: `The reload stopped part of the way, so old and new workers both serve. ${message}` })),
      Effect.tapError(() => all(old.filter(({ isRetired }) => isRetired), exited))
    )
    yield* all(old, exited)
  })

export const restart = (arbiter: Arbiter, options: RestartOptions): Effect.Effect<void, PoolError> =>
  Effect.gen(function* () {
    const { worker } = options
    const slots = yield* arbiter.slots
    const chosen = slots.filter(({ spec }) => worker === undefined || spec.name === worker)
    if (worker !== undefined && chosen.length === 0) {
      const names = [...new Set(slots.map(({ spec }) => spec.name))]
      return yield* new PoolError({ message: `The pool runs no worker "${worker}"; ${DidYouMean.advice(worker, names)}` })
    }
    const report = progressReporter(chosen.length, options)
    const retired: Array<Child> = []
    for (const [index, slot] of chosen.entries()) {
      if (index > 0) yield* Effect.sleep(options.delay ?? 0)
      const old = slot.child
      // The code on disk may have changed here too.
      const isFirst = chosen[index - 1]?.spec !== slot.spec
      yield* report(yield* replace(arbiter, slot, isFirst ? bootsAndStaysUp : booted), old)
      if (old) retired.push(old)
    }
    yield* all(retired, exited)
  })

/** No younger process is replaced, so that a `max_memory` below its size at rest causes no busy loop. */
const MIN_LIFE_MILLIS = 5000

const mebibytes = (bytes: number): string => `${Math.round(bytes / 2 ** 20)} MiB`

/** Replaces the process that is furthest over its `max_memory`, if there is one. */
export const recycle = (arbiter: Arbiter): Effect.Effect<void, PoolError> =>
  Effect.gen(function* () {
    const now = yield* MonotonicTime.now
    const excess = ({ child, spec }: Slot): number =>
      child?.readyAt === undefined || now - child.spawnedAt < MIN_LIFE_MILLIS || spec.maxMemory === 0
        ? 0
        : (child.memory ?? 0) - spec.maxMemory
    const [slot] = (yield* arbiter.slots).filter((slot) => excess(slot) > 0).sort((a, b) => excess(b) - excess(a))
    if (slot?.child === undefined) return
    const { memory = 0, pid } = slot.child
    const why = `uses ${mebibytes(memory)}, over its max_memory of ${mebibytes(slot.spec.maxMemory)}`
    yield* Effect.logWarning(`Worker ${slot.spec.name} (pid ${pid}) ${why}; replacing it`)
    yield* replace(arbiter, slot, booted)
    slot.restarts++
  })

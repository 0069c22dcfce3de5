import { describe, expect, it } from "@effect/vitest"
import { Clock, Deferred, type Duration, Effect, Fiber, Logger, TestClock } from "effect"
import * as Arbiter from "../../src/Pool/Process/Arbiter.js"
import * as Rollout from "../../src/Pool/Process/Rollout.js"

/** Processes that boot in a second and then live for `life`, on the test clock. */
const fake = (name: string, count: number, options: { life?: Duration.DurationInput, boots?: number } = {}) => {
  const starts: Array<number> = []
  const ends: Array<number> = []
  const spec: Arbiter.LaunchSpec = {
    name,
    count,
    maxMemory: 0,
    run: (reports) =>
      Effect.gen(function* () {
        const number = starts.push(yield* Clock.currentTimeMillis)
        reports.spawned(number)
        yield* Effect.sleep("1 second")
        if (number > (options.boots ?? Infinity)) return { _tag: "Failed", error: "no boot" } as const
        reports.ready()
        yield* options.life === undefined ? Effect.never : Effect.sleep(options.life)
        return { _tag: "Failed", error: "boom" } as const
      }).pipe(Effect.ensuring(Effect.map(Clock.currentTimeMillis, (now) => ends.push(now))))
  }
  return { spec, starts, ends, pauses: () => starts.slice(1).map((at, index) => at - ends[index]!) }
}

const quiet = Logger.remove(Logger.defaultLogger)
const arbiter = Effect.provide(Arbiter.make, quiet)

const finish = <A, E>(effect: Effect.Effect<A, E>) =>
  Effect.gen(function* () {
    const fiber = yield* Effect.fork(effect)
    while (fiber.unsafePoll() === null) yield* TestClock.adjust("1 second")
    return yield* Fiber.join(fiber)
  })

describe("the arbiter", () => {
  it.scoped.each(["0 seconds", "3 seconds"] as const)("backs off, up to a cap, from a crash after %s", (life) =>
    Effect.gen(function* () {
      const { children, configure } = yield* arbiter
      const worker = fake("a", 1, { life })
      yield* configure([worker.spec])
      yield* finish(Effect.repeat(Effect.sleep("1 second"), { until: () => worker.starts.length > 12 }))
      worker.pauses().forEach((pause, index) => {
        const most = Math.min(200 * 2 ** index, 30_000)
        expect(pause).toBeGreaterThanOrEqual(most / 2)
        expect(pause).toBeLessThanOrEqual(most)
      })
      expect(new Set(worker.pauses().slice(8)).size).toBeGreaterThan(1)
      expect(yield* children).toMatchObject([{ lastError: "boom", restarts: worker.ends.length }])
    }))

  it.scoped("starts from the shortest pause again for a worker that crashes every hour", () =>
    Effect.gen(function* () {
      const worker = fake("a", 1, { life: "1 hour" })
      yield* (yield* arbiter).configure([worker.spec])
      yield* Effect.repeat(TestClock.adjust("20 minutes"), { until: () => worker.starts.length > 5 })
      expect(worker.pauses().filter((pause) => pause >= 100 && pause <= 200)).toHaveLength(worker.pauses().length)
    }))

  it.scoped("times a minute of service and a process's least life past a wall clock that steps back", () =>
    Effect.gen(function* () {
      const steady = yield* Effect.clock
      let step = 0
      const stepped: Clock.Clock = Object.create(steady, {
        currentTimeMillis: { value: Effect.map(steady.currentTimeMillis, (now) => now + step) },
        unsafeCurrentTimeMillis: { value: () => steady.unsafeCurrentTimeMillis() + step },
        unsafeCurrentTimeNanos: { value: () => steady.unsafeCurrentTimeNanos() }
      })
      const pool = yield* Effect.withClock(arbiter, stepped)
      const [crashing, large] = [fake("a", 1, { life: "2 minutes" }), fake("b", 1)]
      const run: Arbiter.LaunchSpec["run"] = (reports) => (reports.memory(2), large.spec.run(reports))
      yield* finish(Rollout.start(pool, [crashing.spec, { ...large.spec, maxMemory: 1, run }]))
      while (crashing.starts.length < 4) {
        step -= 3_600_000
        yield* TestClock.adjust("1 minute")
      }
      expect((yield* pool.slots)[0]!.failures).toBe(1)
      yield* finish(Effect.withClock(Rollout.recycle(pool), stepped).pipe(Effect.provide(quiet)))
      expect(large.starts).toHaveLength(2)
    }))

  it.scoped("tells a failure to boot from a crash", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      const error = yield* finish(Effect.flip(Rollout.start(pool, [fake("a", 1, { boots: 0 }).spec])))
      expect(error.message).toBe("Worker a (pid 1) failed to boot: no boot")
      expect(yield* pool.children).toMatchObject([{ state: "failed to boot", lastError: "no boot" }])
    }))

  it.scoped("changes nothing unless every worker of a reload boots", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      const [a, b] = [fake("a", 2), fake("b", 1)]
      yield* finish(Rollout.start(pool, [a.spec, b.spec]))
      const good = fake("a", 5)
      for (const bad of [fake("b", 1, { boots: 0 }), fake("b", 1, { life: "100 millis" })]) {
        const reload = Rollout.reload(pool, [good.spec, bad.spec], { onCommit: Effect.dieMessage("committed") })
        expect((yield* finish(Effect.flip(reload))).message).toContain("Nothing was reloaded")
      }
      yield* TestClock.adjust("1 minute")
      expect([a.ends, b.ends]).toEqual([[], []])
      expect((yield* pool.children).map(({ state }) => state)).toEqual(["ready", "ready", "ready"])
    }))

  it.scoped("scales, adds and removes workers in a reload", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      const old = [fake("more", 1), fake("fewer", 4), fake("gone", 1)]
      yield* finish(Rollout.start(pool, old.map(({ spec }) => spec)))
      const next = [fake("more", 3), fake("fewer", 2), fake("added", 1)]
      yield* finish(Rollout.reload(pool, next.map(({ spec }) => spec), { onCommit: Effect.void }))
      expect(old.map(({ ends }) => ends.length)).toEqual([1, 4, 1])
      expect(next.map(({ ends, starts }) => [starts.length, ends.length])).toEqual([[3, 0], [2, 0], [1, 0]])
    }))

  it.scoped("keeps the old processes that a reload could not replace", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      yield* finish(Rollout.start(pool, [fake("a", 3).spec]))
      const reload = Rollout.reload(pool, [fake("a", 3, { boots: 1 }).spec], { onCommit: Effect.void })
      expect((yield* finish(Effect.flip(reload))).message).toContain("part of the way")
      expect((yield* pool.children).map(({ state }) => state)).toEqual(["ready", "ready", "ready"])
    }))

  it.scoped("restarts one worker's processes in turn, each after its replacement is ready", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      const [a, b] = [fake("alpha", 2), fake("beta", 1)]
      yield* finish(Rollout.start(pool, [a.spec, b.spec]))
      const steps: Array<string> = []
      const onProgress = (step: string) => Effect.sync(() => void steps.push(step))
      yield* finish(Rollout.restart(pool, { worker: "alpha", delay: "10 seconds", onProgress }))
      expect(steps).toEqual(["[1/2] alpha: pid 3 is ready, in place of 1", "[2/2] alpha: pid 4 is ready, in place of 2"])
      expect(a.ends[0]! - a.starts[2]!).toBeGreaterThanOrEqual(1000)
      expect(a.starts[3]! - a.ends[0]!).toBeGreaterThanOrEqual(10_000)
      expect(b.starts).toHaveLength(1)
      expect((yield* Effect.flip(Rollout.restart(pool, { worker: "alpah" }))).message).toContain("mean \"alpha\"")
    }))

  it.scoped("starts nothing once it drains", () =>
    Effect.gen(function* () {
      const pool = yield* arbiter
      const worker = fake("a", 2)
      yield* finish(Rollout.start(pool, [worker.spec]))
      yield* pool.drain
      yield* Effect.flip(Deferred.await((yield* pool.candidate(worker.spec)).booted))
      expect([worker.starts.length, worker.ends.length]).toEqual([2, 2])
    }))
})

import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Client } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { isAlive } from "../support/bkpr.js"
import { app } from "../support/pools.js"
import { lacks } from "../support/tools.js"

type App = Effect.Effect.Success<ReturnType<typeof app>>

const fire = (bkpr: App, count: number, method: string, params?: unknown) =>
  Effect.scoped(Effect.flatMap(bkpr.connect, ({ context }) =>
    Effect.provide(Effect.replicateEffect(Client.fire(`probe.${method}`, params), count), context)))

const givenUp = (text: string) => Number(/(\d+) requests? (?:was|were) given up: /.exec(text)?.[1])

const ran = (bkpr: App) => bkpr.events().filter((event) => event.endsWith("handled")).length

for (const broker of ["embedded", "Mosquitto"] as const) {
  describe.skipIf(broker === "Mosquitto" && lacks("mosquitto"))(`dropped requests, on the ${broker} broker`, () => {
    it.scopedLive("are printed by restart, and with those that ran they make all that were fired", () =>
      Effect.gen(function* () {
        const bkpr = yield* app({ broker, worker: { concurrency: 1, grace_period: 1 } })
        yield* bkpr.daemon("app")
        yield* fire(bkpr, 5, "work", 20)
        yield* fire(bkpr, 95, "wait")
        yield* bkpr.happened("waiting")
        const { code, stdout } = yield* bkpr.run(["restart"])
        expect([code, ran(bkpr), givenUp(stdout)]).toEqual([0, 5, 95])
        expect(stdout).not.toContain("uncounted")
      }))
  })
}

describe("dropped requests", () => {
  it.scopedLive("are printed by reload, and logged by a pool in the foreground", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { concurrency: 3, grace_period: 0.2 } })
      const pool = yield* bkpr.pool()
      const waiting = (count: number) =>
        eventually(() => bkpr.events().filter((event) => event.endsWith("waiting")).length === count)
      yield* fire(bkpr, 10, "wait")
      yield* waiting(3)
      // The three that run are interrupted, and the new worker gets the rest.
      expect(givenUp((yield* bkpr.run(["reload"])).stdout)).toBe(3)
      yield* waiting(6)
      yield* pool.kill("SIGTERM")
      expect(givenUp((yield* pool.exit).stdout.split("is stopping")[1]!)).toBe(7)
    }))

  it.scopedLive("include what a worker held that had to be killed", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { concurrency: 1, grace_period: 0 } })
      const pool = yield* bkpr.pool()
      const { pid } = yield* (yield* bkpr.connect).call("who")
      yield* fire(bkpr, 100, "wait")
      yield* bkpr.happened("waiting")
      process.kill(pid, "SIGSTOP")
      const { stdout } = yield* bkpr.run(["stop"])
      expect(stdout).toContain("1 worker process did not stop in order")
      expect(givenUp(stdout)).toBe(100)
      expect((yield* pool.exit).stdout).toContain("killing it")
      expect(isAlive(pid)).toBe(false)
    }))
})

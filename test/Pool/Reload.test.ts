import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber } from "effect"
import { existsSync, readFileSync, symlinkSync, unlinkSync } from "node:fs"
import { join } from "node:path"
import { eventually } from "../support/basics.js"
import { isAlive } from "../support/bkpr.js"
import { app, workerSource } from "../support/pools.js"
import { lacks } from "../support/tools.js"

for (const broker of ["embedded", "Mosquitto"] as const) {
  describe.skipIf(broker === "Mosquitto" && lacks("mosquitto"))(`reloading, on the ${broker} broker`, () => {
    it.scopedLive("loses no call in ten reloads under load, with one process and with two", () =>
      Effect.gen(function* () {
        const bkpr = yield* app({ broker, worker: { concurrency: 4 } })
        const pool = yield* bkpr.pool()
        const { call } = yield* bkpr.connect
        let isDone = false
        let answered = 0
        // More callers than the workers take at once, so there is always a backlog.
        const caller = Effect.repeat(Effect.map(call("work", 20), () => answered++), { until: () => isDone })
        const load = yield* Effect.forkAll(Array.from({ length: 24 }, () => caller))
        for (let round = 1; round <= 10; round++) {
          yield* bkpr.write({ "probe.js": workerSource(`r${round}`) })
          yield* bkpr.configure({ worker_count: round === 5 || round === 6 ? 2 : 1 })
          yield* pool.kill("SIGHUP")
          yield* eventually(() => pool.output.stdout.split("app reloaded").length > round)
          expect((yield* call("who")).version).toBe(`r${round}`)
        }
        isDone = true
        yield* Fiber.join(load)
        const events = bkpr.events()
        expect(events.filter((event) => event.endsWith("handled"))).toHaveLength(answered)
        const released = events.filter((event) => event.endsWith("released"))
        expect(released).toHaveLength(12)
        for (const event of released) {
          expect(events.lastIndexOf(event.replace("released", "handled"))).toBeLessThan(events.indexOf(event))
        }
      }))
  })
}

describe("reloading", () => {
  it.scopedLive("fails with the error of broken code or config, and the old worker keeps serving", () =>
    Effect.gen(function* () {
      const bkpr = yield* app()
      yield* bkpr.pool()
      const { call } = yield* bkpr.connect
      const before = yield* call("who")

      yield* bkpr.write({ "probe.js": "export default (" })
      const code = yield* bkpr.run(["reload"])
      expect(code.code).toBe(1)
      expect(code.stderr).toMatch(/old workers keep serving.*failed to boot.*probe\.js:1[^]*SyntaxError/s)

      yield* bkpr.write({ "probe.js": workerSource("v2") })
      yield* bkpr.configure({ worker_cuont: 2 })
      const config = yield* bkpr.run(["reload"])
      expect(config.code).toBe(1)
      expect(config.stderr).toContain("did you mean \"worker_count\"")
      expect(yield* call("who")).toEqual(before)

      yield* bkpr.configure({ colour: "red" })
      yield* bkpr.write({ "config/toybroker.config.json": [{ listen_port: bkpr.port }] })
      const good = yield* bkpr.run(["reload"])
      expect(good.code).toBe(0)
      expect(good.stdout).toContain(`in place of ${before.pid}`)
      expect(good.stdout).toContain("the embedded broker only at a restart")
      expect(yield* call("setting", ["colour"])).toBe("red")
    }))

  it.scopedLive("follows a switched link to a new release, which a respawn does not", () =>
    Effect.gen(function* () {
      const files = { "one/probe.js": workerSource("one"), "two/probe.js": workerSource("two") }
      const bkpr = yield* app({ worker: { module: "../current/probe.js" }, files })
      const link = join(bkpr.folder, "current")
      symlinkSync("one", link)
      const pool = yield* bkpr.pool()
      const { call } = yield* bkpr.connect
      unlinkSync(link)
      symlinkSync("two", link)
      yield* call("quit")
      yield* pool.waitFor(/starting another/)
      expect((yield* eventually(call("who"))).version).toBe("one")
      expect((yield* bkpr.run(["reload"])).code).toBe(0)
      expect((yield* call("who")).version).toBe("two")
    }))

  it.scopedLive("follows the sources with --watch, even from a broken start", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ files: { "probe.js": workerSource("v1", "import \"./lib/deep/part.js\"") } })
      const pool = yield* bkpr.start(["--foreground", "--watch", "start"])
      yield* pool.waitFor(/Waiting for a change/)
      yield* bkpr.write({ "lib/deep/part.js": "" })
      yield* pool.waitFor(/app reloaded/)
      yield* bkpr.write({ "lib/deep/part.js": "console.log('edited' + ' part')" })
      yield* pool.waitFor(/edited part[^]*app reloaded/)
    }))

  it.scopedLive.skipIf(!existsSync("/proc/self"))("gives a saved file to a spare process, which ends with the pool", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { module: "../probe.ts" }, files: { "probe.ts": workerSource("v1") } })
      const pool = yield* bkpr.pool(["--watch"])
      const { call } = yield* bkpr.connect
      const retired = new Set<number>()
      const spareBeside = (worker: number) =>
        eventually(() => {
          const children = readFileSync(`/proc/${pool.pid}/task/${pool.pid}/children`, "utf8").trim().split(" ").map(Number)
          return children.find((pid) => pid !== worker && !retired.has(pid)) ?? false
        })
      const save = (version: string) =>
        Effect.zipRight(bkpr.write({ "probe.ts": workerSource(version) }), eventually(
          Effect.map(call("who"), (who) => who.version === version && who.pid)
        ))
      const original = (yield* call("who")).pid
      const first = yield* spareBeside(original)
      retired.add(original)
      expect(yield* save("v2")).toBe(first)
      // One that has died is passed over.
      const second = yield* spareBeside(first)
      process.kill(second, "SIGKILL")
      yield* eventually(() => !existsSync(`/proc/${second}`))
      retired.add(first)
      const last = yield* spareBeside(yield* save("v3"))
      expect((yield* bkpr.status).children).toMatchObject([{ state: "ready", restarts: 0 }])
      yield* pool.kill("SIGKILL")
      yield* eventually(() => !isAlive(last))
    }))
})

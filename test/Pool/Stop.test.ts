import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Schema, Stream } from "effect"
import { spawnSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { Client, Method, Service } from "../../src/index.js"
import { eventually } from "../support/basics.js"
import { isAlive, ROOT } from "../support/bkpr.js"
import { app } from "../support/pools.js"
import { findTool, lacks } from "../support/tools.js"

for (const broker of ["embedded", "Mosquitto"] as const) {
  describe.skipIf(broker === "Mosquitto" && lacks("mosquitto"))(`stopping a pool, on the ${broker} broker`, () => {
    it.scopedLive("answers the whole backlog on TERM, releases after the last handler, and exits with 0", () =>
      Effect.gen(function* () {
        const bkpr = yield* app({ broker, worker: { concurrency: 2 } })
        const pool = yield* bkpr.pool()
        const { call, context } = yield* bkpr.connect
        const calls = yield* Effect.forkAll(Array.from({ length: 40 }, () => call("wait")))
        yield* bkpr.happened("waiting")
        // Its acknowledgement comes behind the calls, so the broker holds them all.
        yield* Effect.provide(Client.fire("probe.who"), context)
        yield* pool.kill("SIGTERM")
        yield* pool.waitFor(/is stopping/)
        yield* bkpr.endWait
        const [{ pid }] = yield* Fiber.join(calls)
        expect((yield* pool.exit).code).toBe(0)
        expect(bkpr.events().filter((event) => event.endsWith("handled"))).toHaveLength(40)
        expect(bkpr.events().at(-1)).toBe(`${pid} released`)
        expect(isAlive(pid)).toBe(false)
      }))

    it.scopedLive("leaves no worker behind when it is killed, and the next start gives exactly N", () =>
      Effect.gen(function* () {
        const bkpr = yield* app({ broker, worker: { worker_count: 2, grace_period: 15 } })
        const pool = yield* bkpr.pool()
        const pids: Array<number> = (yield* bkpr.status).children.map((child) => child.pid)
        const running = yield* Effect.fork((yield* bkpr.connect).call("wait"))
        yield* bkpr.happened("waiting")
        yield* pool.kill("SIGKILL")
        yield* pool.exit
        yield* bkpr.endWait
        // The embedded broker has died with the pool, so there the answer has nowhere to go.
        if (broker === "Mosquitto") expect(pids).toContain((yield* Fiber.join(running)).pid)
        yield* eventually(() => !pids.some(isAlive))
        expect(bkpr.events().filter((event) => /handled|released/.test(event))).toHaveLength(3)
        expect((yield* bkpr.run(["check"])).code).toBe(3)
        yield* bkpr.pool()
        expect((yield* bkpr.status).children).toMatchObject([{ state: "ready" }, { state: "ready" }])
      }))
  })
}

describe("stopping a pool", () => {
  it.scopedLive("ends an idle stream, and interrupts an endless handler after the grace period", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { grace_period: 1 } })
      const pool = yield* bkpr.pool()
      const { call, context } = yield* bkpr.connect
      const Probe = Service.make("probe", { idle: Method.stream({ item: Schema.Number }) })
      const probe = yield* Effect.provide(Client.make(Probe), context)
      const stream = yield* Effect.fork(Stream.runDrain(probe.idle()))
      yield* Effect.fork(call("wait"))
      yield* Effect.all([bkpr.happened("streaming"), bkpr.happened("waiting")])
      expect((yield* bkpr.run(["stop"])).code).toBe(0)
      expect(bkpr.events().slice(-2).map((event) => event.split(" ")[1])).toEqual(["interrupted", "released"])
      yield* Fiber.await(stream)
      expect((yield* pool.exit).code).toBe(0)
    }))

  it.scopedLive("drains on a Ctrl-C that reaches its whole group, and that a launcher repeats", () =>
    Effect.gen(function* () {
      // The repeat must come within 300 ms, so the pool's own process sends it, as it gets the first.
      const repeat = `delete process.env.NODE_OPTIONS
        process.once("SIGINT", () => process.kill(-process.pid, "SIGINT"))`
      const bkpr = yield* app({ files: { "repeat.cjs": repeat } })
      const pool = yield* bkpr.pool([], { env: { NODE_OPTIONS: "--require ./repeat.cjs" } })
      const { call } = yield* bkpr.connect
      const { pid } = yield* call("who")
      const running = yield* Effect.fork(call("wait"))
      yield* bkpr.happened("waiting")
      yield* pool.ctrlC
      yield* pool.waitFor(/is stopping/)
      // As a service manager that signals every process does.
      process.kill(pid, "SIGINT")
      yield* bkpr.endWait
      yield* Fiber.join(running)
      expect((yield* pool.exit).code).toBe(0)
      expect(bkpr.events()).toEqual([`${pid} waiting`, `${pid} handled`, `${pid} released`])
    }))

  it.scopedLive("stops at once on a second Ctrl-C", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { grace_period: 600 } })
      const pool = yield* bkpr.pool()
      const { call } = yield* bkpr.connect
      const { pid } = yield* call("who")
      yield* Effect.fork(call("wait"))
      yield* bkpr.happened("waiting")
      yield* eventually(() => (pool.child.kill("SIGINT"), pool.child.exitCode !== null))
      expect((yield* pool.exit).code).toBe(130)
      yield* eventually(() => !isAlive(pid))
    }))

  it.scopedLive("needs no state folder in the foreground, passes over USR1 and USR2, and ends at once on QUIT", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ pool: { workers: {} } })
      const pool = yield* bkpr.pool([], { env: { BEEKEEPER_STATE_DIR: "package.json/state" } })
      expect(pool.output.stdout).toContain("Only signals will reach the pool")
      yield* Effect.all([pool.kill("SIGUSR1"), pool.kill("SIGUSR2"), pool.kill("SIGHUP")])
      yield* pool.waitFor(/app reloaded/)
      yield* pool.kill("SIGQUIT")
      expect(yield* pool.exit).toMatchObject({ code: 131, stderr: expect.stringMatching(/^bkpr: Stopped at once.*\n$/) })
    }))

  it.scopedLive.skipIf(lacks("tmux"))("stops in order when its terminal closes", () =>
    Effect.gen(function* () {
      const { env, folder } = yield* app({ pool: { workers: {}, log_file: "../pool.log" } })
      const tmux = (...args: Array<string>) =>
        spawnSync(findTool("tmux")!, ["-S", join(folder, "tmux"), "-f", "/dev/null", ...args], { cwd: folder, env })
      const logged = (text: string) => eventually(() => readFileSync(join(folder, "pool.log"), "utf8").includes(text))
      yield* Effect.addFinalizer(() => Effect.sync(() => tmux("kill-server")))
      tmux("new-session", "-d", process.execPath, join(ROOT, "dist/bin.js"), "start", "--foreground")
      yield* logged("is ready")
      tmux("kill-server")
      yield* logged("Pool app stopped")
    }))

  it.scopedLive("works while it still waits for its broker", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ pool: { use_toybroker: false } })
      yield* bkpr.write({ "config/bus.config.json": [{ bus_id: "a", host: "127.0.0.1", port: bkpr.port, timeout: 0 }] })
      const pool = yield* bkpr.start(["start", "--foreground"])
      yield* pool.waitFor(/connects to the bus/)
      expect(yield* bkpr.run(["check"])).toMatchObject({ code: 1, stderr: expect.stringContaining("is starting") })
      expect((yield* bkpr.run(["stop"])).code).toBe(0)
      expect((yield* pool.exit).code).toBe(0)
    }))
})

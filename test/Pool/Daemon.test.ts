import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { spawnSync } from "node:child_process"
import { chmodSync, closeSync, existsSync, openSync, readdirSync, readFileSync, renameSync, statSync } from "node:fs"
import { join } from "node:path"
import { vi } from "vitest"
import * as PoolFolders from "../../src/Pool/Config/PoolFolders.js"
import { eventually } from "../support/basics.js"
import { isAlive, ROOT } from "../support/bkpr.js"
import { app, workerSource } from "../support/pools.js"

const logged = (file: string, text: string) => eventually(() => readFileSync(file, "utf8").includes(text))

/** Whether this process can become nobody, and then still read this package. */
const canGiveUpRoot = process.getuid?.() === 0 &&
  spawnSync(process.execPath, [join(ROOT, "dist/bin.js"), "--help"], { uid: 65_534, gid: 65_534 }).status === 0

it.each([
  [1000, {}, "/home/ann/.local/state/beekeeper", "/home/ann/.local/state/beekeeper/logs/app"],
  [0, {}, "/var/run/beekeeper", "/var/log/beekeeper/app"],
  [0, { XDG_STATE_HOME: "/xdg" }, "/xdg/beekeeper", "/xdg/beekeeper/logs/app"],
  [0, { XDG_STATE_HOME: "/xdg", BEEKEEPER_STATE_DIR: "/s", BEEKEEPER_LOG_DIR: "/l" }, "/s", "/l/app"]
])("the folders of uid %i with %j", (uid, env, state, logs) => {
  const unset = { XDG_STATE_HOME: "", BEEKEEPER_STATE_DIR: "", BEEKEEPER_LOG_DIR: "", HOME: "/home/ann" }
  for (const [name, value] of Object.entries({ ...unset, ...env })) vi.stubEnv(name, value)
  const getuid = vi.spyOn(process, "getuid").mockReturnValue(uid)
  const folders = [PoolFolders.state(), PoolFolders.logs("app")]
  getuid.mockRestore()
  vi.unstubAllEnvs()
  expect(folders).toEqual([state, logs])
})

describe("a daemon", () => {
  it.scopedLive.skipIf(!canGiveUpRoot)("keeps its user and log format through a restart, whose trial is no root", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ files: { "probe.js": workerSource("v1", `console.log("uid", process.getuid())`) } })
      chmodSync(bkpr.folder, 0o777)
      const env = { BEEKEEPER_LOG_DIR: join(bkpr.folder, "logs") }
      expect((yield* bkpr.daemon("app", ["--user", "65534", "--group", "65534", "--json"], { env })).code).toBe(0)
      expect((yield* bkpr.run(["restart"], { env })).code).toBe(0)
      const messages = () =>
        readFileSync(join(bkpr.folder, "logs/app/probe.log"), "utf8").trim().split("\n").map((line) => JSON.parse(line))
          .map(({ message }) => message).filter((message) => message.startsWith("uid"))
      yield* eventually(() => expect(messages()).toEqual(["uid 65534", "uid 65534"]))
      yield* bkpr.write({ "probe.js": `throw new Error("uid " + process.getuid())` })
      expect((yield* bkpr.run(["restart"], { env })).stderr).toMatch(/Nothing was restarted.*uid 65534/)
    }))

  it.scopedLive("starts, logs, survives a rotation, restarts and stops", () =>
    Effect.gen(function* () {
      const bkpr = yield* app()
      expect((yield* bkpr.daemon("app")).code).toBe(0)
      const { call } = yield* bkpr.connect
      const { pid } = yield* call("say", "first entry")
      const log = bkpr.logFile("app", "probe")
      yield* logged(log, "first entry")
      yield* logged(bkpr.logFile("app", "pool"), "is ready")
      renameSync(log, `${log}.1`)
      yield* call("run", "console.log('stray \\x1b[2J out'); console.error('stray err')")
      yield* Effect.all([logged(log, " out"), logged(log, "stray err")])
      expect(readFileSync(log, "utf8")).not.toContain("\x1b")
      expect(statSync(join(bkpr.folder, ".state/beekeeper/app.pool")).mode & 0o777).toBe(0o700)

      expect(yield* bkpr.run(["check"])).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(`probe +${pid} +ready`)
      })
      yield* bkpr.configure({ worker_count: "many" })
      expect((yield* bkpr.run(["restart"])).code).toBe(78)
      yield* bkpr.configure({ module: "../moved.js" })
      expect((yield* bkpr.run(["restart"])).code).toBe(78)
      expect(isAlive(pid)).toBe(true)
      yield* bkpr.configure({})
      expect((yield* bkpr.run(["restart"])).code).toBe(0)
      expect(isAlive(pid)).toBe(false)

      const [worker] = (yield* bkpr.status).children
      yield* bkpr.write({ "config/pool.config.json": "broken" })
      expect(yield* bkpr.run(["--pool-id", "app", "stop"])).toMatchObject({ code: 0, stdout: "Pool app stopped\n" })
      expect(isAlive(worker.pid)).toBe(false)
      expect(readdirSync(join(bkpr.folder, ".state/beekeeper"))).toEqual(["logs"])
      yield* bkpr.configure({})
      const codes = yield* Effect.forEach(["stop", "check", "reload"], (verb) => bkpr.run([verb]), { concurrency: 3 })
      expect(codes.map(({ code }) => code)).toEqual([0, 3, 3])
    }))

  it.scopedLive("fails with its worker's error, and leaves nothing running", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ files: { "probe.js": "throw new Error('no database')" } })
      expect(yield* bkpr.daemon("app")).toMatchObject({ code: 1, stderr: expect.stringContaining("no database") })
      expect((yield* bkpr.run(["check"])).code).toBe(3)
    }))

  it.scopedLive("does not start as anyone else when its --user does not exist", () =>
    Effect.gen(function* () {
      const outcome = yield* (yield* app()).daemon("app", ["--user", "no-such-user"])
      expect(outcome).toMatchObject({
        code: 1,
        stderr: "bkpr: Cannot run as user no-such-user: there is no such user\n"
      })
    }))

  it.scopedLive("is started once by starts that race, in a folder too deep for a socket's path", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ pool: { workers: {} } })
      const env = { BEEKEEPER_STATE_DIR: join(bkpr.folder, "deep".repeat(40)) }
      const stale = yield* bkpr.pool([], { env })
      yield* Effect.zipRight(stale.kill("SIGKILL"), stale.exit)
      const starts = yield* Effect.all([1, 2, 3].map(() => bkpr.daemon("app", [], { env })), { concurrency: 3 })
      expect(starts.map(({ code }) => code).sort()).toEqual([0, 1, 1])
      expect(starts.filter(({ stderr }) => stderr.includes("is already"))).toHaveLength(2)
    }))

  it.scopedLive("does not share its broker's port with another pool", () =>
    Effect.gen(function* () {
      const pools = ["a", "b"].map((pool_id) => ({ pool_id, use_toybroker: 1, workers: {} }))
      const bkpr = yield* app({ files: { "config/pool.config.json": pools } })
      yield* bkpr.pool(["--pool", "a"])
      const { code, stderr } = yield* bkpr.daemon("b")
      expect(code).toBe(1)
      expect(stderr).toMatch(new RegExp(`${bkpr.port}.*another pool`))
    }))
})

describe("a pool's logs", () => {
  it.scopedLive("are JSON lines on request, stray output included", () =>
    Effect.gen(function* () {
      const bkpr = yield* app()
      const pool = yield* bkpr.pool(["--json"])
      const { call } = yield* bkpr.connect
      const { pid } = yield* call("run", "process.stdout.write('no newline'); console.error('on stderr')")
      yield* pool.waitFor(/on stderr/)
      yield* call("say", "two\nlines")
      yield* call("run", "for (let n = 0; n < 5000; n++) console.log('n°' + n); console.error('printed')")
      yield* pool.waitFor(/printed/)
      yield* pool.kill("SIGTERM")
      const entries = (yield* pool.exit).stdout.trim().split("\n").map((line) => JSON.parse(line))
      expect(entries.filter((entry) => entry.pid === pid).map(({ message }) => message))
        .toEqual(expect.arrayContaining(["no newline", "on stderr", "two\nlines"]))
      expect(entries.filter(({ message }) => /^n°\d+$/.test(message))).toHaveLength(5000)
    }))

  it.scopedLive.skipIf(!existsSync("/dev/full"))("on a full disk do not stop it", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { log_file: "/dev/full" }, pool: { log_file: "../pool.log" } })
      const stdout = yield* Effect.acquireRelease(
        Effect.sync(() => openSync("/dev/full", "w")),
        (fd) => Effect.sync(() => closeSync(fd))
      )
      const pool = yield* bkpr.start(["start", "--foreground"], { stdout })
      yield* logged(join(bkpr.folder, "pool.log"), "is ready")
      const { call } = yield* bkpr.connect
      const before = yield* call("say", "into the void")
      yield* logged(join(bkpr.folder, "pool.log"), "/dev/full")
      expect(yield* call("say", "again")).toEqual(before)
      yield* pool.kill("SIGTERM")
      expect((yield* pool.exit).code).toBe(0)
    }))
})

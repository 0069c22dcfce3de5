import { describe, expect, it, vi } from "@effect/vitest"
import { Effect } from "effect"
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, symlinkSync, utimesSync } from "node:fs"
import { createServer } from "node:net"
import { dirname, join } from "node:path"
import * as PoolLock from "../../src/Pool/Control/PoolLock.js"
import { eventually, tempDir } from "../support/basics.js"
import { isAlive, project } from "../support/bkpr.js"
import { app } from "../support/pools.js"

const isLinux = process.platform === "linux"

/** No folder can be made in the state folder while the file "full" exists. */
const FULL_DISK = `
import fs from "node:fs"
import { syncBuiltinESMExports } from "node:module"
const { mkdtempSync } = fs
fs.mkdtempSync = (prefix) => {
  if (!fs.existsSync("full")) return mkdtempSync(prefix)
  throw Object.assign(new Error("no space left on device"), { code: "ENOSPC" })
}
syncBuiltinESMExports()
`

/** Ends a daemon that a failed test could no longer reach. */
const pidOf = ({ stdout }: { stdout: string }) =>
  Effect.acquireRelease(
    Effect.sync(() => Number(/pid (\d+)/.exec(stdout)![1])),
    (pid) => Effect.sync(() => isAlive(pid) && process.kill(pid, "SIGQUIT"))
  )

describe("a pool's control socket", () => {
  it.scopedLive("is made again when it, its folder or the state folder is deleted", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ pool: { workers: {} } })
      const state = join(bkpr.folder, ".state/beekeeper")
      const folder = join(state, "app.pool")
      for (const name of [".new-killed", ".new-racing"]) mkdirSync(join(state, name), { recursive: true })
      utimesSync(join(state, ".new-killed"), 0, 0)
      const pid = yield* pidOf(yield* bkpr.daemon("app"))
      expect(readdirSync(state).sort()).toEqual([".new-racing", "app.pool", "logs"])

      for (const path of [join(folder, readdirSync(folder)[0]!), folder, state]) {
        rmSync(path, { recursive: true, maxRetries: 5 })
        yield* eventually(() => readdirSync(folder).length === 1)
        yield* eventually(() => readFileSync(bkpr.logFile("app", "pool"), "utf8").includes("socket was missing"))
        rmSync(bkpr.logFile("app", "pool"))
      }
      expect(yield* bkpr.status).toMatchObject({ pid, state: "running" })

      rmSync(folder, { recursive: true })
      expect(yield* bkpr.run(["stop"])).toMatchObject({ code: 0, stdout: "Pool app stopped\n" })
      yield* eventually(() => !isAlive(pid))
      expect(existsSync(folder)).toBe(false)
    }))

  it.scopedLive("is made again in its first state folder, though --user has given the pool another", () =>
    Effect.gen(function* () {
      const [first, second] = [yield* tempDir, yield* tempDir]
      yield* Effect.addFinalizer(() => Effect.sync(() => vi.unstubAllEnvs()))
      vi.stubEnv("BEEKEEPER_STATE_DIR", first)
      const lock = yield* PoolLock.make("app", () => createServer())
      yield* lock.claim
      vi.stubEnv("BEEKEEPER_STATE_DIR", second)
      rmSync(first, { recursive: true })
      expect([yield* lock.isMissing, yield* lock.claim, yield* lock.isMissing]).toEqual([true, true, false])
      expect([readdirSync(first), readdirSync(second)]).toEqual([["app.pool"], []])
    }))

  it.scopedLive.skipIf(!isLinux)("is done without on a full disk: the pool serves, says so, and can be stopped", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ files: { "disk.js": FULL_DISK, "full": "" }, pool: { log_file: "../pool.log" } })
      mkdirSync(dirname(bkpr.logFile("app", "probe")), { recursive: true })
      symlinkSync("/dev/full", bkpr.logFile("app", "probe"))
      const started = yield* bkpr.daemon("app", [], { env: { NODE_OPTIONS: "--import ./disk.js" } })
      expect(started).toMatchObject({ code: 0, stderr: expect.stringMatching(/control socket.*no space left/) })
      const pid = yield* pidOf(started)
      const logged = (text: RegExp) => eventually(() => text.test(readFileSync(join(bkpr.folder, "pool.log"), "utf8")))
      yield* (yield* bkpr.connect).call("say", "into the void")
      yield* logged(/Only signals will reach the pool.*no space left[^]*probe.log are being lost/)

      rmSync(join(bkpr.folder, "full"))
      yield* logged(/socket was missing/)
      expect(yield* bkpr.run(["check"])).toMatchObject({
        code: 0,
        stderr: expect.stringMatching(/^bkpr: Log lines for \S+probe.log are being lost: .*\n$/)
      })

      yield* bkpr.write({ full: "" })
      rmSync(join(bkpr.folder, ".state/beekeeper/app.pool"), { recursive: true })
      const refused = { code: 1, stderr: expect.stringContaining(`runs (pid ${pid}), but has no control socket`) }
      expect(yield* Effect.all([bkpr.run(["check"]), bkpr.daemon("app")], { concurrency: 2 }))
        .toMatchObject([refused, refused])
      expect(yield* bkpr.run(["stop"])).toMatchObject({ code: 0, stdout: expect.stringMatching(/TERM.*\n.*stopped\n$/) })
      expect(isAlive(pid)).toBe(false)
      expect(bkpr.events()).toEqual([expect.stringContaining("released")])
    }))

  it.scopedLive("is also understood where its pool knows only status, reload and stop", () =>
    Effect.gen(function* () {
      const bkpr = yield* project({ "s/app.pool/a-stray-file": "" })
      const flags = { debug: false, json: false }
      const status = { pool: "app", pid: 7, state: "running", startedAt: 0, configDir: "/etc", flags, children: [] }
      const server = createServer((socket) =>
        socket.once("data", (line) => {
          const isKnown = ["status\n", "reload\n", "stop\n"].includes(`${line}`)
          socket.end(`${JSON.stringify(isKnown ? { status } : { error: "The pool does not know that command" })}\n`)
        })).listen(join(bkpr.folder, "s/app.pool/b.sock"))
      yield* Effect.addFinalizer(() => Effect.sync(() => server.close()))
      const run = (verb: string) => bkpr.run([verb, "--pool", "app"], { env: { BEEKEEPER_STATE_DIR: "s" } })
      expect(yield* Effect.forEach(["check", "reload", "stop"], run, { concurrency: 3 })).toMatchObject([
        { code: 0, stdout: expect.stringContaining("Pool app is running (pid 7") },
        { code: 0, stdout: "Pool app reloaded\n", stderr: expect.stringContaining("read its config in /etc, and not in") },
        { code: 0, stdout: "Pool app stopped\n" }
      ])
    }))
})

const STRANGERS = [
  null,
  "ready",
  [],
  { version: 2 },
  { _tag: "Ready" },
  { bkpr: 1 },
  { bkpr: "Ready" },
  { bkpr: "failed" },
  { bkpr: "beat", memory: "much" },
  { bkpr: "given up", total: "all" },
  { bkpr: "listen", id: 1 },
  { bkpr: "listen", id: 1, name: "http", address: 80 },
  { bkpr: "listening", id: 1 },
  { bkpr: "unable", id: 1 },
  { bkpr: "other", id: 1 }
]

/** As a monitoring agent might: it listens before the process's own code does, and talks in both directions. */
const AGENT = `
const { ChildProcess } = require("node:child_process")
const strangers = ${JSON.stringify(STRANGERS)}
const chatter = (channel) => {
  const send = channel.send.bind(channel)
  channel.send = (...args) => (strangers.forEach((message) => send(message, () => {})), send(...args))
}
if (process.send) chatter(process.on("message", () => {}))
const { spawn } = ChildProcess.prototype
ChildProcess.prototype.spawn = function (options) {
  const result = spawn.call(this, options)
  if (this.send) chatter(this)
  return result
}
`

it.scopedLive("someone else's messages are passed over by the daemon, its workers, their ports and a trial", () =>
  Effect.gen(function* () {
    const workers = { probe: { module: "../probe.js" }, gateway: { expose: "probe", listen_port: 0 } }
    const bkpr = yield* app({ pool: { workers, boot_timeout: 40 }, files: { "agent.cjs": AGENT } })
    const env = { NODE_OPTIONS: "--require ./agent.cjs" }
    expect(yield* bkpr.daemon("app", [], { env })).toMatchObject({ code: 0, stderr: "" })
    const url = yield* eventually(() => /http:\/\/[\d.:]+/.exec(readFileSync(bkpr.logFile("app", "gateway"), "utf8"))![0])
    const answer = yield* Effect.promise(() =>
      fetch(`${url}/jsonrpc`, {
        method: "POST",
        headers: { "content-type": "application/json", "connection": "close" },
        body: JSON.stringify({ jsonrpc: "2.0", id: 1, method: "probe.who" })
      }).then((response) => response.json()))
    expect(answer.result.version).toBe("v1")
    expect((yield* bkpr.status).children).toMatchObject(Array(2).fill({ state: "ready", restarts: 0 }))

    yield* bkpr.write({ "probe.js": "throw new Error('no database')" })
    expect(yield* bkpr.run(["restart"], { env })).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/Nothing was restarted.*no database/)
    })
    expect((yield* bkpr.run(["stop"])).stdout).toBe("Pool app stopped\n")
  }))

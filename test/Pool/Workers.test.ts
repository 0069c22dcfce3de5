import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { existsSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { eventually } from "../support/basics.js"
import { type Files, isAlive } from "../support/bkpr.js"
import { app, PASSWORD, workerSource } from "../support/pools.js"

const SPAWN = `import { spawn } from "node:child_process"; globalThis.spawn = spawn`

describe("a worker process", () => {
  it.scopedLive("is replaced when it crashes, is killed, hangs or asks to stop, and the status tells why", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { hang_timeout: 3 }, files: { "probe.js": workerSource("v1", SPAWN) } })
      const pool = yield* bkpr.pool()
      const { call } = yield* bkpr.connect
      const after = (method: string, code?: string) =>
        Effect.gen(function* () {
          const { pid } = yield* call(method, code)
          yield* pool.waitFor(new RegExp(`\\(pid ${pid}\\) (crashed|stopped)`))
          expect(isAlive(pid)).toBe(false)
          yield* eventually(call("who"))
          return (yield* bkpr.status).children[0]
        })
      expect(yield* after("run", "throw new Error('kaboom')")).toMatchObject({
        restarts: 1,
        lastError: expect.stringContaining("Error: kaboom")
      })
      expect((yield* after("run", "process.kill(process.pid, 'SIGKILL')")).lastError).toContain("killed by SIGKILL")
      expect((yield* after("run", "for (;;);")).lastError).toContain("hang_timeout")
      expect(pool.output.stdout).toMatch(/Worker probe \(pid \d+\) has had its event loop blocked for 1.5 s/)
      // A respawn needs no config file, and what the process has spawned ends with it.
      yield* bkpr.write({ "config/pool.config.json": "broken" })
      yield* call("run", `console.log("spawned", spawn("sleep", ["100"]).pid)`)
      const [, spawned] = yield* pool.waitFor(/spawned (\d+)/)
      expect((yield* after("quit")).restarts).toBe(4)
      yield* eventually(() => !isAlive(Number(spawned)))
    }))

  it.scopedLive("is replaced without a gap when it passes max_memory", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({ worker: { max_memory: "250M" } })
      const pool = yield* bkpr.pool()
      const { call } = yield* bkpr.connect
      const { pid } = yield* call("run", "globalThis.ballast = Buffer.alloc(250 * 2 ** 20, 1)")
      yield* Effect.repeat(call("work", 20), { while: () => isAlive(pid) })
      yield* eventually(() => expect(pool.output.stdout).toContain("over its max_memory of 250 MiB"))
      expect(bkpr.events()).toContain(`${pid} released`)
    }))

  it.scopedLive("reads its settings, then the environment, and has no secret in its arguments", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({
        worker: { db: { url: " a,b ${DB_PASSWORD}" }, unused: null },
        pool: { region: "north" }
      })
      const NODE_OPTIONS = "--max-semi-space-size=8"
      yield* bkpr.pool(["--debug"], { env: { DB_PASSWORD: "db-s3cret", region: "south", OTHER: "other", NODE_OPTIONS } })
      const { call } = yield* bkpr.connect
      const paths = [["db", "url"], ["region"], ["OTHER"], ["debug"], ["log_level"], ["BEEKEEPER_CONFIG_DIR"]]
      expect(yield* Effect.forEach(paths, (path) => call("setting", path)))
        .toEqual([" a,b db-s3cret", "north", "other", "true", "debug", join(bkpr.folder, "config")])
      const { pid } = yield* call("who")
      if (!existsSync("/proc/self")) return
      const exposed = readFileSync(`/proc/${pid}/cmdline`, "utf8") + readFileSync(`/proc/${pid}/environ`, "utf8")
      expect(exposed).not.toContain(PASSWORD)
      expect(exposed.match(/--(max-semi-space|v8-pool)-size=\d+/g)).toEqual(["--v8-pool-size=1", NODE_OPTIONS])
      // A compiled worker runs without tsx, whose compiler is a process of its own.
      expect(readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8")).toBe("")
    }))

  it.scopedLive("loads TypeScript as ES modules without \"type\": \"module\", and packages by name", () =>
    Effect.gen(function* () {
      const oneCopy = `
        import { createRequire } from "node:module"
        import { Kind } from "./kind.js"
        const required: Array<string> = Object.keys(createRequire(import.meta.url).cache)
        if (Kind.Good !== 0 || required.some((path) => /effect.dist|dist.index/.test(path))) throw new Error("two copies")`
      const bkpr = yield* app({
        pool: { workers: { "../probe.ts": {}, "packaged": {} } },
        files: {
          "package.json": {},
          "probe.ts": workerSource("ts", oneCopy),
          "kind.ts": "export enum Kind { Good }",
          "node_modules/packaged/package.json": { type: "module", exports: { import: "./main.js" } },
          "node_modules/packaged/main.js": "export { empty as default } from 'effect/Layer'"
        }
      })
      yield* bkpr.pool()
      expect((yield* (yield* bkpr.connect).call("who")).version).toBe("ts")
    }))

  it.scopedLive.each<[string, object, Files, RegExp, number]>([
    ["has no default export", {}, { "probe.js": "export const a = 1" }, /must be a Layer.*it has none/, 1],
    ["is CommonJS", { module: "../a.js" }, { "package.json": {}, "a.js": "exports.default = 1" }, /is CommonJS/, 1],
    ["has a TypeScript syntax error", { module: "../a.ts" }, { "a.ts": "\nlet a: = 1" }, /a\.ts:2/, 1],
    ["exits", {}, { "probe.js": "console.error('no database'); process.exit(4)" }, /code 4\s+no database/, 1],
    ["never gets ready", { boot_timeout: 1 }, { "probe.js": "for (;;);" }, /boot_timeout of 1 s/, 1],
    [
      "has a wrong setting",
      { size: "s3cret" },
      {
        "probe.js": `import * as Config from "effect/Config"; import * as Layer from "effect/Layer"
        export default Layer.effectDiscard(Config.withDefault(Config.integer("size"), 1))`
      },
      /setting is missing or wrong: size: Expected an integer value or size: [\w ]+\n$/,
      1
    ],
    ["is no package", { module: "absent" }, {}, /neither a file .* nor a package/, 1],
    ["is no file", { module: "./absent.ts" }, {}, /has no file .*config\/absent\.ts/, 78],
    ["is a Perl class", { module: "Shop::Worker" }, {}, /give it a "module"/, 78]
  ])("fails the start if it %s", ([, worker, files, pattern, code]) =>
    Effect.gen(function* () {
      const outcome = yield* (yield* app({ worker, files })).run(["start", "--foreground"])
      expect(outcome.stderr).toMatch(pattern)
      expect(outcome.code).toBe(code)
    }))
})

import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, renameSync, rmSync, symlinkSync } from "node:fs"
import { connect } from "node:net"
import { join } from "node:path"
import * as ReleaseSymlinks from "../../src/Pool/Deploy/ReleaseSymlinks.js"
import { eventually, freePort } from "../support/basics.js"
import { type Files, folderWith, isAlive, project, ROOT, writeFiles } from "../support/bkpr.js"
import { app, workerSource } from "../support/pools.js"

const WORKER = `
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schema from "effect/Schema"
import { Authorization, Method, Service, Worker } from "effect-beekeeper"
import { readFileSync } from "node:fs"
import alias from "@lib/name"
import dependency from "dependency"

const release = (path: string) => /releases.(\\w+)/.exec(path)?.[1]
const parts = {
  alias,
  dependency,
  file: readFileSync("name.txt", "utf8"),
  module: release(import.meta.url),
  cwd: release(process.cwd()),
  framework: release(process.argv[1])
}
const Shop = Service.make("shop", { parts: Method.call({ result: Schema.Unknown }) })
export default Worker.layer(Shop, { parts: () => Effect.succeed(parts) }).pipe(Layer.provide(Authorization.allowAll))
`

const allFrom = (name: string) =>
  ({ alias: name, dependency: name, file: name, module: name, cwd: name, framework: name })

/** Releases with their own copies of this package, behind the link "current". The pool has a worker and a gateway. */
const site = (configIn: "release" | "etc") =>
  Effect.gen(function* () {
    const bkpr = yield* project()
    const [current, busPort, port] = [join(bkpr.folder, "current"), yield* freePort, yield* freePort]
    const config = (folder: string, module: string): Files => ({
      [`${folder}/bus.config.json`]: [{ bus_id: "backend", host: "127.0.0.1", port: busPort }],
      [`${folder}/pool.config.json`]: [{
        pool_id: "app",
        use_toybroker: true,
        log_file: "../pool.log",
        workers: { shop: { module }, gateway: { expose: "shop", listen_port: port, socket_path: join(current, "s") } }
      }]
    })
    if (configIn === "etc") yield* bkpr.write(config("config", "../current/src/worker.ts"))
    const releaseDir = (name: string) => join(bkpr.folder, "releases", name)
    const deploy = (name: string) => {
      const folder = releaseDir(name)
      writeFiles(folder, {
        "package.json": { type: "module" },
        "tsconfig.json": { compilerOptions: { paths: { "@lib/*": ["./lib/*"] } } },
        "lib/name.ts": `export default "${name}"`,
        "name.txt": name,
        "src/worker.ts": WORKER,
        "node_modules/dependency/index.js": `module.exports = "${name}"`,
        ...configIn === "release" ? config("config", "../src/worker.ts") : {}
      })
      const copy = join(folder, "node_modules/effect-beekeeper")
      const filter = (path: string) => !/\.(map|d\.ts)$/.test(path)
      for (const part of ["dist", "package.json"]) cpSync(join(ROOT, part), join(copy, part), { recursive: true, filter })
      symlinkSync(join(ROOT, "node_modules"), join(copy, "node_modules"))
      symlinkSync(join(ROOT, "node_modules/effect"), join(folder, "node_modules/effect"))
      symlinkSync(folder, `${current}.next`)
      renameSync(`${current}.next`, current)
    }
    const request = JSON.stringify({ jsonrpc: "2.0", id: 1, method: "shop.parts" })
    return {
      ...bkpr,
      current,
      deploy,
      releaseDir,
      bin: join(current, "node_modules/effect-beekeeper/dist/bin.js"),
      remove: (name: string) => rmSync(releaseDir(name), { recursive: true }),
      parts: Effect.tryPromise(async () => {
        const headers = { "content-type": "application/json", "connection": "close" }
        const response = await fetch(`http://127.0.0.1:${port}/jsonrpc`, { method: "POST", headers, body: request })
        return (await response.json()).result
      }),
      partsBySocket: Effect.async<unknown, Error>((resume) => {
        const socket = connect(join(current, "s")).on("error", (error) => resume(Effect.fail(error)))
        socket.once("data", (data) => (socket.destroy(), resume(Effect.succeed(JSON.parse(`${data}`).result))))
        socket.write(`${request}\n`)
      }),
      pids: Effect.map(bkpr.run(["check", "--json", "--pool", "app"]), ({ stdout }): Array<number> =>
        JSON.parse(stdout).children.map(({ pid }) => pid))
    }
  })

const commandOf = (pid: number) => readFileSync(`/proc/${pid}/cmdline`, "utf8")

describe.skipIf(!existsSync("/proc/self"))("a deploy by link", () => {
  it.scopedLive("gives a pool that was started inside the link everything from the new release", () =>
    Effect.gen(function* () {
      const { bin, current, deploy, ...bkpr } = yield* site("release")
      deploy("one")
      const env = { PWD: current, BEEKEEPER_CONFIG_DIR: undefined }
      expect(yield* bkpr.daemon("app", [], { bin, cwd: current, env })).toMatchObject({ code: 0, stderr: "" })
      expect(yield* bkpr.parts).toEqual(allFrom("one"))

      deploy("two")
      // The shell has stayed where the link used to lead.
      const reload = yield* bkpr.run(["reload"], { cwd: bkpr.releaseDir("one"), env })
      expect(reload).toMatchObject({ code: 0, stderr: "", stdout: expect.not.stringContaining("only at a restart") })
      bkpr.remove("one")
      expect(yield* bkpr.parts).toEqual(allFrom("two"))
      expect(yield* bkpr.partsBySocket).toEqual(allFrom("two"))
      expect((yield* bkpr.pids).map(commandOf)).toEqual(Array(2).fill(expect.stringContaining("releases/two")))
      expect(readFileSync(join(current, "pool.log"), "utf8")).toContain("app reloaded")

      deploy("three")
      expect((yield* bkpr.run(["restart", "--pool", "app"])).code).toBe(0)
      expect(yield* bkpr.parts).toEqual(allFrom("three"))
    }))

  it.scopedLive("outlives its first release where the config is outside the app", () =>
    Effect.gen(function* () {
      const { bin, current, deploy, ...bkpr } = yield* site("etc")
      deploy("one")
      const pool = yield* bkpr.pool([], { bin, cwd: current, env: { PWD: undefined } })
      const pids = yield* bkpr.pids
      deploy("two")
      bkpr.remove("one")
      for (const pid of pids) process.kill(pid, "SIGKILL")
      yield* eventually(Effect.map(bkpr.parts, (parts) => expect(parts).toEqual(allFrom("two"))))
      expect(pool.output.stdout).toContain("The files that gateway was loaded from are gone")

      deploy("three")
      expect(yield* bkpr.run(["reload"])).toMatchObject({ code: 0, stderr: "" })
      bkpr.remove("two")
      expect(yield* bkpr.parts).toEqual(allFrom("three"))
      expect((yield* bkpr.pids).map(commandOf)).toEqual(Array(2).fill(expect.stringContaining("releases/three")))
    }))
})

it.scoped("the working folder is named through the link that leads to its release", () =>
  Effect.gen(function* () {
    const root = realpathSync(yield* folderWith({ "releases/1/api/w.js": "", "releases/2/api/w.js": "", "other/a": "" }))
    symlinkSync("releases/2", join(root, "current"))
    symlinkSync("releases/2", join(root, "live"))
    symlinkSync(".", join(root, "home"))
    const at = (path?: string) => path && join(root, path)
    const named = (cwd: string, clues: { pwd?: string, code?: string, launcher?: string }) =>
      ReleaseSymlinks.workingFolder({
        cwd: at(cwd)!,
        pwd: at(clues.pwd),
        code: clues.code ? [at(clues.code)!] : [],
        launcher: at(clues.launcher)
      }).slice(root.length + 1)
    expect(named("releases/2/api", { pwd: "live/api" })).toBe("live/api")
    expect(named("releases/2", { pwd: "home/releases/2", code: "live/api/w.js" })).toBe("live")
    expect(named("releases/2", { pwd: "releases/2", launcher: "live/bkpr" })).toBe("live")
    expect(named("releases/2", { pwd: "other" })).toBe("current")
    expect(named("releases/1/api", { pwd: "live/api", code: "live/api/w.js" })).toBe("live/api")
    // These stay where they are.
    expect(named("releases/2", { pwd: "releases/2" })).toBe("releases/2")
    expect(named("releases/2", { pwd: "live", code: "releases/2/api/w.js" })).toBe("releases/2")
    expect(named("other", { pwd: "live", code: "live/api/w.js" })).toBe("other")
  }))

describe("a worker's tsconfig.json", () => {
  const aliased = (version: string) => workerSource(version, `import "@lib/part"`)
  const paths = (folder: string) => ({ compilerOptions: { paths: { "@lib/*": [`./${folder}/*`] } } })

  it.scopedLive("counts from any folder, and restart keeps a pool whose new module does not load", () =>
    Effect.gen(function* () {
      const port = yield* freePort
      const files = { "shop/probe.ts": aliased("v1"), "shop/tsconfig.json": paths("lib") }
      const bkpr = yield* app({ worker: { module: "../shop/probe.ts" }, files })
      const cwd = join(bkpr.folder, "elsewhere")
      mkdirSync(cwd)
      const listens = `await new Promise((done) => createServer().listen(${port}, "127.0.0.1", done))`
      yield* bkpr.write({
        "elsewhere/tsconfig.json": paths("wrong"),
        "shop/lib/part.ts": `import { createServer } from "node:net"; ${listens}`
      })
      expect(yield* bkpr.daemon("app", [], { cwd })).toMatchObject({ code: 0, stderr: "" })
      const before = yield* (yield* bkpr.connect).call("who")

      yield* bkpr.write({ "shop/probe.ts": workerSource("v2", `import "@lib/absent"`) })
      expect(yield* bkpr.run(["restart"], { cwd })).toMatchObject({
        code: 1,
        stdout: "",
        stderr: expect.stringMatching(/Nothing was restarted.*Worker probe does not load.*@lib\/absent/)
      })
      expect(isAlive(before.pid)).toBe(true)

      // The old worker's port is no reason to refuse.
      yield* bkpr.write({ "shop/probe.ts": aliased("v3") })
      expect((yield* bkpr.run(["restart"], { cwd })).code).toBe(0)
      expect((yield* (yield* bkpr.connect).call("who")).version).toBe("v3")
    }))

  it.scopedLive("gives way to the working folder's where it has no aliases, or cannot be read", () =>
    Effect.gen(function* () {
      const bkpr = yield* app({
        pool: { workers: { "../plain/probe.ts": {}, "../pruned/probe.ts": {} } },
        files: {
          "tsconfig.json": paths("lib"),
          "lib/part.ts": "",
          "plain/tsconfig.json": { compilerOptions: { strict: true } },
          "plain/probe.ts": aliased("plain"),
          "pruned/tsconfig.json": { extends: "@tsconfig/absent" },
          "pruned/probe.ts": aliased("pruned")
        }
      })
      expect((yield* bkpr.pool()).output.stdout).toMatch(/pruned.tsconfig.json is not used: .*@tsconfig.absent/)
    }))
})

import { describe, expect, it } from "@effect/vitest"
import { Effect, Fiber, Layer } from "effect"
import { exec } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { promisify } from "node:util"
import { Client, JsonRpc } from "../../../../src/index.js"
import { eventually, freePort } from "../../../support/basics.js"
import { project, ROOT } from "../../../support/bkpr.js"
import { faultsOf } from "../../../support/openrpc.js"
import { app } from "../../../support/pools.js"
import { lacks } from "../../../support/tools.js"
import { http, json, message } from "./support.js"

const shell = (command: string, cwd?: string) =>
  Effect.map(Effect.promise(() => promisify(exec)(command, { cwd })), ({ stdout }) => stdout)

describe("the built-in gateway", () => {
  it.scopedLive("answers the README's curl lines, and describes the live contracts", () =>
    Effect.gen(function* () {
      const readme = readFileSync(join(ROOT, "README.md"), "utf8")
      const [port, busPort] = [yield* freePort, yield* freePort]
      const workers = `"workers": { ${/`("gateway": .*?)`/.exec(readme)![1].replace("8000", `${port}`)},`
      const files = Object.fromEntries(
        [...readme.matchAll(/^```\w+\n\/\/ (\S+)\n(.*?)^```/gms)].map((
          [, name, text]
        ) => [
          name.endsWith(".json") ? `config/${name}` : name,
          text.replace("1883", `${busPort}`).replace(`"workers": {`, workers)
        ])
      )
      const bkpr = yield* project(files)
      yield* bkpr.pool()
      const lines = [...readme.matchAll(/^(curl .*)\n# (.*)/gm)]
      expect(lines).toHaveLength(2)
      for (const [, line, answer] of lines) expect(yield* shell(line.replace("8000", `${port}`))).toBe(`${answer}\n`)

      const { result } = yield* json(`http://127.0.0.1:${port}/jsonrpc/rpc.discover`)
      expect(faultsOf(result)).toEqual([])
      expect(result.methods).toMatchObject([{
        name: "myapp.calculator.divide",
        params: [{ name: "a" }, { name: "b" }]
      }])
      const [all, wrong] = yield* Effect.all([bkpr.run(["openrpc"]), bkpr.run(["openrpc", "myapp.calculater"])], {
        concurrency: 2
      })
      expect(JSON.parse(all.stdout)).toEqual(result)
      expect(wrong).toMatchObject({ code: 1, stderr: expect.stringContaining(`"myapp.calculator"`) })
    }))

  it.scopedLive.each(lacks("mosquitto") ? ["embedded"] as const : ["embedded", "Mosquitto"] as const)(
    "shares its ports among processes, loses nothing in a reload, outlives a crash and drains, on %s",
    (broker) =>
      Effect.gen(function* () {
        const gateway = {
          expose: ["probe"],
          worker_count: 2,
          origins: [],
          listen_port: 0,
          socket_port: "0",
          socket_path: "../rpc.sock"
        }
        const bkpr = yield* app({ broker, pool: { workers: { probe: { module: "../probe.js" }, gateway } } })
        const pool = yield* bkpr.pool()
        const [, url, ...socketUrls] = yield* pool.waitFor(/listens on (\S+) and (\S+) and (\S+)/)

        let isOver = false
        const load = (call) => Effect.fork(Effect.repeat(call, { until: () => isOver }))
        const loads = [
          yield* load(Effect.map(json(url, message("probe.who")), (answer) => expect(answer).toHaveProperty("result")))
        ]
        for (const layer of [JsonRpc.layerHttp(url), ...socketUrls.map((each) => JsonRpc.layerSocket(each))]) {
          const call = Effect.provide(Effect.delay(Client.call("probe.who"), 10), yield* Layer.build(layer))
          loads.push(yield* load(call), yield* load(call))
        }
        expect(yield* bkpr.run(["reload"])).toMatchObject({ code: 0 })
        isOver = true
        yield* Fiber.joinAll(loads)

        const pids = (yield* bkpr.status).children.filter(({ worker }) => worker === "gateway").map(({ pid }) => pid)
        expect(pids).toHaveLength(2)
        for (const pid of pids) process.kill(pid, "SIGKILL")
        for (const pid of pids) yield* pool.waitFor(new RegExp(`pid ${pid}\\) crashed`))
        const last = yield* Effect.fork(http(url, message("probe.wait")))
        yield* bkpr.happened("waiting")
        yield* pool.kill("SIGTERM")
        yield* eventually(() => !existsSync(join(bkpr.folder, "rpc.sock")))
        yield* bkpr.endWait
        expect((yield* last).text).toContain("result")
        expect(yield* pool.exit).toMatchObject({ code: 0 })
      })
  )

  it.scopedLive("is not loaded by importing the package, nor is any HTTP module", () =>
    Effect.gen(function* () {
      const { folder } = yield* project({
        "hooks.js": `import { appendFileSync } from "node:fs"
          export const load = (url, context, next) => (appendFileSync("loaded.txt", url + "\\n"), next(url, context))`,
        "main.js":
          `(await import("node:module")).register("./hooks.js", import.meta.url); await import("effect-beekeeper")`
      })
      yield* shell(`"${process.execPath}" main.js`, folder)
      const loaded = readFileSync(join(folder, "loaded.txt"), "utf8").split("\n")
      expect(loaded.filter((url) => url.endsWith("/Rpc/Client.js"))).toHaveLength(1)
      expect(loaded.filter((url) => /@effect\/platform|undici|\/Services\/Gateway\//.test(url))).toEqual([])
    }))
})

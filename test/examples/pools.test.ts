import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { join } from "node:path"
import { promisify } from "node:util"
import { Bus, Client } from "../../src/index.js"
import { freePort } from "../support/basics.js"
import { project, ROOT } from "../support/bkpr.js"

const npm = (args, env = {}) =>
  promisify(execFile)("npm", ["run", "--silent", ...args], { cwd: ROOT, env: { ...process.env, ...env } })

describe("the examples", () => {
  it("npm start prints typed calls and a notification, and exits 0", async () => {
    expect((await npm(["start"])).stdout.split("\n")).toEqual([
      "84 / 2 = 42",
      "1 / 8 = 0.125",
      "1 / 0 failed with DivisionByZero (dividend 1)",
      "notification: cleared by the example",
      ""
    ])
  })

  it("tracing exports one trace across three processes, and logs its id", async () => {
    const { stderr, stdout } = await npm(["example:tracing"])
    const [trace, ...tree] = stdout.trimEnd().replace(/ [\d.]+ ms/g, "").split("\n")
    expect(tree).toEqual([
      "checkout [client]",
      "  demo.shop.order [client]",
      "    demo.shop.order [shop]",
      "      demo.stock.count [shop]",
      "        demo.stock.count [stock]",
      "          query [stock]"
    ])
    expect(stderr).toContain(`Counting honey trace_id=${trace.split(" ")[1]}`)
  })

  it.scopedLive("flood echoes, delays and takes notifications, and its client runs every type and size", () =>
    Effect.gen(function* () {
      const port = yield* freePort
      yield* (yield* project()).pool(["--config-dir", join(ROOT, "examples/flood/config")], {
        env: { BUS_PORT: `${port}` }
      })
      const calls = Effect.all([
        Client.notify("myapp.flood.msg", "hello"),
        Client.call("myapp.flood.echo", { any: ["JSON"] }),
        Client.call("myapp.flood.delay", { ms: 5 })
      ])
      expect(yield* Effect.provide(calls, Bus.layer(`mqtt://127.0.0.1:${port}`))).toEqual([
        undefined,
        { any: ["JSON"] },
        { ms: 5 }
      ])
      const flags = [
        "--config-dir",
        join(ROOT, "examples/flood/config"),
        "--benchmark",
        "--count",
        "20",
        "--rate",
        "2000"
      ]
      const { stdout } = yield* Effect.promise(() => npm(["example:flood", "--", ...flags], { BUS_PORT: `${port}` }))
      expect(stdout.match(/^\w+ +\d+ KB {2}20 of 20 /gm)).toHaveLength(16)
    }))
})

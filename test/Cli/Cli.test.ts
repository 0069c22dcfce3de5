import * as CommandDescriptor from "@effect/cli/CommandDescriptor"
import { describe, expect, it } from "@effect/vitest"
import { Effect, Either, Layer, Redacted } from "effect"
import { spawnSync } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { commands } from "../../src/Cli/CommandList.js"
import * as ConfigReport from "../../src/Cli/Implementations/Config.js"
import * as ArgumentParsing from "../../src/Cli/internal/ArgumentParsing.js"
import { project, ROOT } from "../support/bkpr.js"
import { quietBus } from "../support/pools.js"

describe("the arguments", () => {
  const verbs = new Map([
    ["start", new Map([["--pool", true], ["--foreground", false]])],
    ["call", new Map([["--json", false]])],
    ["broker", new Map([["--port", true]])]
  ])
  const normalize = (line: string) =>
    Either.merge(Either.map(ArgumentParsing.normalize(line.split(" "), verbs), (args) => args.join(" ")))

  it.each([
    ["--pool broker --foreground start", "start --pool broker --foreground"],
    ["--pool=a start --foreground", "start --pool=a --foreground"],
    ["call a.b -1 --json", "call --json a.b -1"],
    ["call -- --json", "call -- --json"],
    ["help start", "start --help"],
    ["strat", "Unknown command \"strat\"; did you mean \"start\"?"],
    ["--forground start", "Unknown flag --forground; did you mean --foreground? See bkpr start --help."],
    ["--port 1 start", "Unknown flag --port. See bkpr start --help."],
    ["start --pool --foreground", "The flag --pool needs a value. See bkpr start --help."],
    ["--foreground", "A command is missing; expected one of start, call, broker"]
  ])("%s", (typed, result) => expect(normalize(typed)).toBe(result))
})

describe("bkpr", () => {
  it.scopedLive("prints its version, help and completions, and errors as one line with an exit code", () =>
    Effect.gen(function* () {
      const { run } = yield* project({ "config/bus.config.json": "[{ bus_id }]" })
      const lines = ["--version", "start --help", "--completions bash", "broker --port x", "config"]
      const [version, help, completions, usage, config] = yield* Effect.forEach(lines, (line) => run(line.split(" ")), {
        concurrency: 2
      })
      expect(version.stdout.trim()).toBe(JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8")).version)
      expect(help.stdout).toMatch(/--foreground +Stay attached/)
      expect(completions.stdout).toContain("--foreground")
      expect(usage).toMatchObject({ code: 2, stdout: "", stderr: expect.stringMatching(/^bkpr: .*integer.*\n$/) })
      expect(config).toMatchObject({ code: 78, stdout: "", stderr: expect.stringMatching(/^bkpr: .*json:1:4: .*\n$/) })
    }))

  it.scopedLive("config shows what was resolved and from where, without any secret", () =>
    Effect.gen(function* () {
      const bkpr = yield* project({
        "config/bus.config.json": [{
          bus_id: "a",
          url: "ws://me:s3cret@localhost:1/mqtt?t=s3cret",
          auth_salt: "s3cret"
        }]
      })
      expect((yield* bkpr.run(["config"])).stdout).toContain("url: ws://<hidden>@localhost:1/mqtt?<hidden>")
      yield* bkpr.write({
        "config/pool.config.json": [{
          pool_id: "p",
          metrics_port: 9464,
          workers: { w: { dsn: { password: "s3cret" } }, gateway: { expose: "shop" }, dashboard: { token: "s3cret" } }
        }],
        "config/toybroker.config.json": [{ users: { me: { password: "s3cret" } } }]
      })
      const { stdout } = yield* bkpr.run(["config", "--json"])
      expect(stdout).not.toContain("s3cret")
      expect(JSON.parse(stdout)).toMatchObject({
        files: ["bus", "pool", "toybroker"].map((name) => join(bkpr.folder, `config/${name}.config.json`)),
        pools: {
          p: {
            bus_id: "a",
            metrics_port: 9464,
            workers: { w: { worker_count: 1, dsn: "<hidden>" }, gateway: { expose: ["shop"] } }
          }
        }
      })
    }))

  it.scopedLive("broker runs with no config, prints its real port, and stops cleanly on Ctrl-C", () =>
    Effect.gen(function* () {
      const broker = yield* (yield* project()).start(["broker", "--port", "0"])
      const [url] = yield* broker.waitFor(/mqtt:\/\/127\.0\.0\.1:\d+(?=\n)/)
      yield* Layer.build(quietBus({ url }))
      yield* broker.ctrlC
      expect((yield* broker.exit).code).toBe(0)
    }))

  it.scopedLive("broker runs every broker of its file, each with its own logins", () =>
    Effect.gen(function* () {
      const bkpr = yield* project({
        "config/toybroker.config.json": [
          { listen_port: 0, users: { back: { password: "b" } } },
          { listen_port: 0, broker: "front", users: { front: { password: "f" } } },
          { listen_port: 0, broker: "front", protocol: "ws" }
        ]
      })
      const broker = yield* bkpr.start(["broker", "--json"])
      yield* broker.waitFor(/"ws:.*\n/)
      const urls = broker.output.stdout.trim().split("\n").map((line) => JSON.parse(line).url)
      const admits = (url: string) =>
        Effect.isSuccess(Layer.build(quietBus({ url, username: "front", password: Redacted.make("f") })))
      expect(yield* Effect.forEach(urls, admits)).toEqual([false, true, true])
      yield* broker.kill("SIGTERM")
      expect((yield* broker.exit).code).toBe(0)
    }))

  it("has every command and flag in its manual", () => {
    const manual = readFileSync(join(ROOT, "docs/cli.md"), "utf8")
    const names = commands.flatMap(({ descriptor }) => [
      ...CommandDescriptor.getNames(descriptor),
      ...ArgumentParsing.flagsOf(CommandDescriptor.getUsage(descriptor)).keys()
    ])
    expect(names.filter((name) => !new RegExp(`\`${name}[ \`]`).test(manual))).toEqual([])
    const documented = [...manual.slice(manual.indexOf("## Flags")).matchAll(/`(--?[a-z-]+)/g)].map(([, flag]) => flag)
    expect(documented.filter((flag) => !names.includes(flag!))).toEqual([])
  })

  it.scopedLive("works in a folder that a deploy has deleted, from where the shell's path now leads", () =>
    Effect.gen(function* () {
      const { env, folder } = yield* project({ "old/a": "", "config/bus.config.json": [{ bus_id: "found" }] })
      const script = `rm -r ../old && PWD="$1" exec "$2" "$3" config --config-dir config`
      const args = ["-c", script, "sh", folder, process.execPath, join(ROOT, "dist/bin.js")]
      expect(spawnSync("sh", args, { cwd: join(folder, "old"), env, encoding: "utf8" }))
        .toMatchObject({ status: 0, stdout: expect.stringContaining("found") })
    }))

  it("has every config key in its manual", () => {
    const manual = readFileSync(join(ROOT, "docs/configuration.md"), "utf8")
    const keys = ConfigReport.outline(ConfigReport.keys).flatMap((line) => /^ +(\w+): /.exec(line)?.[1] ?? [])
    expect(keys.length).toBeGreaterThan(40)
    expect(keys.filter((key) => !manual.includes(`\`${key}\``))).toEqual([])
  })
})

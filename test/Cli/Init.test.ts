import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFileSync } from "node:child_process"
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { project } from "../support/bkpr.js"

const text = (...path) => readFileSync(join(...path), "utf8")
const json = (...path) => JSON.parse(text(...path))

// scripts/check-package.mjs installs and runs the app.
describe("bkpr init", () => {
  it.scopedLive("in an empty folder depends on a tarball of the running copy", () =>
    Effect.gen(function* () {
      const { folder, run } = yield* project()
      const { code, stdout } = yield* run(["init", "My App"])
      expect(code).toBe(0)
      expect(stdout).toMatch(/cd 'My App'\n +npm install\n +npm start/)
      const app = join(folder, "My App")
      const { dependencies, ...rest } = json(app, "package.json")
      expect(rest).toMatchObject({ name: "my-app", type: "module", scripts: { test: "vitest run" } })
      expect(dependencies.effect).toMatch(/^\^3\./)
      const tarball = join(app, /^file:(vendor\/.*\.tgz)$/.exec(dependencies["effect-beekeeper"])![1])
      expect(execFileSync("tar", ["-tzf", tarball], { encoding: "utf8" })).toContain("package/dist/bin.js\n")
      expect(text(app, "config/pool.config.json")).toContain(`"pool_id": "my-app"`)
      expect(text(app, ".gitignore")).toContain("node_modules")
    }))

  it.scopedLive("replaces npm's placeholders, keeps what was chosen, and overwrites no file", () =>
    Effect.gen(function* () {
      const before = {
        name: "shop",
        scripts: { test: `echo "Error: no test specified" && exit 1`, dev: "mine" },
        type: "commonjs",
        dependencies: { "effect": "^4.0.0", "effect-beekeeper": "git+file:///srv/bkpr" },
        license: "ISC"
      }
      const { folder, run } = yield* project({
        "package.json": JSON.stringify(before, null, "\t"),
        "config/bus.config.json": "mine"
      })
      const { stdout } = yield* run(["init"])
      const after = text(folder, "package.json")
      expect(after).toMatch(/^\{\n\t"name": "shop",\n\t"scripts"/)
      expect(JSON.parse(after)).toMatchObject({
        ...before,
        type: "module",
        scripts: { test: "vitest run", dev: "mine" }
      })
      expect(text(folder, "config/bus.config.json")).toBe("mine")
      expect(existsSync(join(folder, "vendor"))).toBe(false)
      expect(stdout).toMatch(/Skipped.*\n +config\/bus.config.json\n/)
      expect(stdout).toMatch(/Kept in package.json\n +script dev\n/)
      expect(stdout).toContain("npx bkpr start --foreground --watch")
      expect(stdout).toContain("needs 3: run npm install effect@3")

      expect((yield* run(["init"])).stdout).not.toMatch(/Created|Added/)
      expect(text(folder, "package.json")).toBe(after)
    }))

  it.scopedLive("leaves a project with CommonJS code as it is, and writes .mts", () =>
    Effect.gen(function* () {
      const { folder, run } = yield* project({
        "package.json": { devDependencies: { "effect-beekeeper": "file:x.tgz" } },
        "lib/old.js": "module.exports = 1"
      })
      yield* run(["init"])
      const { dependencies, scripts, type } = json(folder, "package.json")
      expect([type, scripts.start, Object.keys(dependencies)]).toEqual([undefined, "tsx scripts/demo.mts", ["effect"]])
      expect(text(folder, "test/worker.test.mts")).toContain(`"../src/worker.mjs"`)
      expect(text(folder, "config/pool.config.json")).toContain("../src/worker.mts")
    }))

  it.scopedLive("writes nothing beside a package.json that it cannot read", () =>
    Effect.gen(function* () {
      const { folder, run } = yield* project({ "app/package.json": { scripts: { test: 1 } } })
      expect(yield* run(["init", "app"])).toMatchObject({ code: 1, stderr: expect.stringContaining("scripts.test") })
      expect(readdirSync(join(folder, "app"))).toEqual(["package.json"])
    }))
})

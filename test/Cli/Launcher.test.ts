import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { project, ROOT } from "../support/bkpr.js"

/** The bundle alone, with no cache and no package installed beside it. */
const copy = Effect.map(project(), ({ folder, run }) => {
  const root = join(folder, "copy")
  for (const name of ["package.json", "dist/bin.js", "dist/launcher.js", "dist/bundle/programs.js"]) {
    cpSync(join(ROOT, name), join(root, name))
  }
  const bundle = join(root, "dist/bundle")
  return {
    bkpr: (...args: Array<string>) => run(args, { bin: join(root, "dist/bin.js") }),
    caches: () => readdirSync(bundle).filter((name) => name !== "programs.js").map((name) => join(bundle, name))
  }
})

it.scopedLive("a command that succeeds saves its compiled code once, and again where V8 rejects that", () =>
  Effect.gen(function* () {
    const { bkpr, caches } = yield* copy
    expect([(yield* bkpr("../../no-such-command")).code, caches()]).toEqual([2, []])
    const first = yield* bkpr("check", "--help")
    expect(first).toMatchObject({ code: 0, stderr: "", stdout: expect.stringContaining("Usage: bkpr check") })
    expect(caches()).toEqual([expect.stringMatching(/\/bin-check-\w{16}\.cache$/)])
    const [cache] = caches()
    const { ino, mode, size } = statSync(cache)
    expect(mode & 0o022).toBe(0)
    expect([yield* bkpr("check", "--help"), statSync(cache).ino]).toEqual([first, ino])

    for (const damaged of ["", "text", readFileSync(cache).subarray(0, size / 2)]) {
      writeFileSync(cache, damaged)
      expect(yield* bkpr("check", "--help")).toEqual(first)
      expect(statSync(cache).size).toBeGreaterThan(size * 0.9)
    }
  }))

it.scopedLive("a command whose cache cannot be saved runs all the same, and leaves no file", () =>
  Effect.gen(function* () {
    const { bkpr, caches } = yield* copy
    const expected = yield* bkpr("--version")
    const [cache] = caches()
    rmSync(cache)
    mkdirSync(cache)
    expect([yield* bkpr("--version"), caches()]).toEqual([expected, [cache]])
  }))

it("the bundle comes with the licenses of the packages in it", () => {
  const bundled = readFileSync(join(ROOT, "dist/bundle/programs.js"), "utf8").replaceAll("\\\n", "")
  const names = new Set([...bundled.matchAll(/"node_modules\/((?:@[\w-]+\/)?\w[\w.-]*)\//g)].map(([, name]) => name))
  expect([...names]).toEqual(expect.arrayContaining(["effect", "@effect/cli", "mqtt"]))
  const licenses = readFileSync(join(ROOT, "dist/bundle/LICENSES.txt"), "utf8")
  for (const name of names) expect(licenses).toMatch(new RegExp(`^${name} \\d.*\\n\\n\\s*\\S`, "m"))
})

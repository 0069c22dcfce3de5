import { describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { execFile } from "node:child_process"
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { promisify } from "node:util"
import { freePort } from "./support/basics.js"
import { project } from "./support/bkpr.js"
import { compile, root } from "./support/compile.js"

const filesIn = (folder, suffix) =>
  (existsSync(join(root, folder)) ? readdirSync(join(root, folder), { recursive: true }) : [])
    .filter((path) => path.endsWith(suffix) && !path.includes("node_modules"))
    .map((path) => join(folder, path))

const pages = ["README.md", ...filesIn("docs", ".md"), ...filesIn("examples", ".md")]
const textOf = (page) => readFileSync(join(root, page), "utf8")

/** A block is named by a comment on its first line, or else by its place. */
const blocks = (page, language) =>
  Object.fromEntries([...textOf(page).matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\``, "gms"))]
    .map(([, code], index) => [/^\/\/ ([\w.-]+\.\w+)\n/.exec(code)?.[1] ?? `block-${index + 1}.${language}`, code]))

const under = (folder, files) =>
  Object.fromEntries(Object.entries(files).map(([name, text]) => [`${folder}/${name}`, text]))

/** Each `@example` in the built declarations, named by its file and line. One with no code block cannot compile. */
const hoverExamples = () =>
  Object.fromEntries(filesIn("dist", ".d.ts").flatMap((path) => {
    const text = textOf(path).replace(/^ *\* ?/gm, "")
    return [...text.matchAll(/@example\b(?:\n```ts\n(.*?)^```)?/gms)].map(({ 1: code, index }) => [
      `${path.replace(".d.ts", "")}-line-${text.slice(0, index).split("\n").length}.ts`,
      code ?? "This example has no ts block."
    ])
  }))

describe("the docs", () => {
  it("and the examples compile, with those in doc comments", { timeout: 240_000 }, () => {
    const code = Object.assign({}, ...pages.map((page) => under(`test/virtual/${page}`, blocks(page, "ts"))))
    // The peers have dependencies that only the benchmark installs.
    const bench = filesIn("bench", ".ts").filter((path) => !path.includes("peers"))
    expect(Object.keys(code).length).toBeGreaterThan(10)
    const inComments = under("test/virtual", hoverExamples())
    expect(Object.keys(inComments).length).toBeGreaterThan(30)
    expect(compile([...filesIn("examples", ".ts"), ...bench], { ...code, ...inComments })).toEqual([])
  })

  it("link to files and headings that exist", () => {
    const anchors = (page) =>
      [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")
      )
    const broken = pages.flatMap((page) =>
      [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].filter(([, path, anchor]) => {
        const target = path === "" ? page : join(dirname(page), path)
        return !existsSync(join(root, target)) || (anchor !== undefined && !anchors(target).includes(anchor))
      }).map(([link]) => `${page}: ${link}`)
    )
    expect(broken).toEqual([])
  })

  it("are each in the README's table", () => {
    expect(filesIn("docs", ".md").filter((page) => !textOf("README.md").includes(`](${page})`))).toEqual([])
  })

  const withConfig = pages.filter((page) =>
    Object.keys(blocks(page, "jsonc")).some((name) => name.endsWith(".config.json"))
  )
  it.scopedLive.each(withConfig)("have config files that load, in %s", (page) =>
    Effect.gen(function* () {
      const files = { "bus.config.json": [{ bus_id: "backend" }], ...blocks(page, "jsonc") }
      expect(yield* (yield* project(under("config", files))).run(["config"])).toMatchObject({ code: 0, stderr: "" })
    }))

  it.scopedLive("give a README whose files run as a pool and its client", () =>
    Effect.gen(function* () {
      const port = yield* freePort
      const config = under("config", blocks("README.md", "jsonc"))
      config["config/bus.config.json"] = config["config/bus.config.json"].replace("1883", port)
      const app = yield* project({ ...blocks("README.md", "ts"), ...config })
      yield* app.pool()
      const tsx = join(root, "node_modules/.bin/tsx")
      const { stdout } = yield* Effect.promise(() =>
        promisify(execFile)(tsx, ["client.ts"], { cwd: app.folder, env: app.env })
      )
      expect(stdout).toBe("0\n")
    }))
})

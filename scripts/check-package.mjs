// Checks the package as a user gets it: packed, installed in an empty folder, and made into an app by `bkpr init`.
// With --git it is installed from this repository's last commit, by a git+file:// URL, and not from the tarball.
import assert from "node:assert/strict"
import { execFile } from "node:child_process"
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"
import { parseArgs, promisify } from "node:util"

const { git } = parseArgs({ options: { git: { type: "boolean" } } }).values
const root = fileURLToPath(new URL("..", import.meta.url))
const work = mkdtempSync(join(tmpdir(), "bkpr-package-"))
const app = join(work, "app")

// Under `npm run`, the path would lend the app this project's tools.
const PATH = process.env.PATH.split(":").filter((folder) => !folder.includes("node_modules/.bin")).join(":")
const env = { ...process.env, PATH, NO_COLOR: "1", npm_config_local_prefix: undefined }

const run = async (cwd, program, ...args) => {
  const label = [program, ...args].join(" ").replaceAll(`${work}/`, "")
  const start = Date.now()
  const { stderr, stdout } = await promisify(execFile)(program, args, { cwd, env, timeout: 600_000 }).catch((error) => {
    throw new Error(`${label} failed\n${error.stdout}${error.stderr}`)
  })
  assert.doesNotMatch(stdout + stderr, /EBADENGINE/, `${label} warns of an engine\n${stderr}`)
  console.log(`ok ${`${((Date.now() - start) / 1000).toFixed(1)} s`.padStart(7)}  ${label}`)
  return stdout
}

/** Waits for all, so that no process is left in the folder when it is removed. */
const together = async (...tasks) => {
  for (const outcome of await Promise.allSettled(tasks)) if (outcome.status === "rejected") throw outcome.reason
}

const install = (...args) =>
  run(app, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", "--loglevel=warn", ...args)

const dependency = () => JSON.parse(readFileSync(join(app, "package.json"), "utf8")).dependencies["effect-beekeeper"]

const tryOut = async (source) => {
  mkdirSync(app)
  // The prefix keeps npm from taking a folder further up for the project.
  await install("--prefix=.", source)
  const before = dependency()
  await run(app, "npx", "--no", "bkpr", "init")
  assert.equal(dependency(), before)
  await install()
  const copies = JSON.parse(await run(app, "npm", "query", "#effect")).map(({ location }) => location)
  assert.deepEqual(copies, ["node_modules/effect"])
  await together(
    run(app, "npm", "start").then((output) => assert.match(output, /^84 \/ 2 = 42$/m)),
    run(app, "npm", "test").then((output) => assert.match(output, /Tests +2 passed/)),
    run(app, "npm", "run", "check")
  )
}

try {
  await run(root, "npm", "pack", "--loglevel=warn", "--pack-destination", work)
  const tarball = join(work, readdirSync(work)[0])
  await together(
    run(root, "npx", "--no", "--", "publint", "--strict", tarball),
    run(root, "npx", "--no", "--", "attw", "--profile", "esm-only", "--no-definitely-typed", tarball),
    tryOut(git ? `git+${pathToFileURL(root).href.replace(/\/$/, "")}` : tarball)
  )
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
} finally {
  rmSync(work, { recursive: true, force: true })
}

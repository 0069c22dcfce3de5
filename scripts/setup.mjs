// Makes a fresh clone runnable: installs the locked dependencies where any is missing, then builds.
import { execSync } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"

const root = new URL("..", import.meta.url)
const read = (path) => JSON.parse(readFileSync(new URL(path, root), "utf8"))

const isInstalled = ([path, { version, optional }]) =>
  path === "" || optional ||
  (existsSync(new URL(`${path}/package.json`, root)) && read(`${path}/package.json`).version === version)

if (!Object.entries(read("package-lock.json").packages).every(isInstalled)) {
  console.error("Installing dependencies…")
  // Both follow the lockfile; the first keeps what is already there.
  const install = existsSync(new URL("node_modules", root)) ? "install --no-save" : "ci"
  execSync(`npm ${install} --include=dev --ignore-scripts --no-audit --no-fund`, { cwd: root, stdio: ["ignore", 2, 2] })
}

await import("./build.mjs")

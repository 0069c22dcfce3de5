// Compiles src/ to dist/, unless dist/ was built from these very sources and dependencies.
import { execFileSync } from "node:child_process"
import { createHash } from "node:crypto"
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

const root = fileURLToPath(new URL("..", import.meta.url))
const { resolve } = createRequire(import.meta.url)
const dist = join(root, "dist")
const stamp = join(dist, ".sources")

const sources = readdirSync(join(root, "src"), { recursive: true }).filter((file) => /\.(ts|html|css|svg)$/.test(file))
const hash = createHash("sha256")
const settings = ["tsconfig.json", "package-lock.json", "scripts/build.mjs", "scripts/bundle.mjs"]
for (const file of [...settings, ...sources.sort().map((file) => join("src", file))]) {
  hash.update(file).update(readFileSync(join(root, file)))
}
const digest = hash.digest("hex")

if (!existsSync(stamp) || readFileSync(stamp, "utf8") !== digest) {
  console.error("Building…")
  rmSync(dist, { recursive: true, force: true })
  // `npm run check` does the type checking; leaving it out here makes the first start quicker.
  execFileSync(process.execPath, [resolve("typescript/bin/tsc"), "--project", root, "--noCheck"], { stdio: "inherit" })
  const page = "Pool/Services/Dashboard/Page"
  const { build } = await import("esbuild")
  const notice = `/*! This file includes uPlot.\n\n${readFileSync(resolve("uplot/LICENSE"), "utf8").trim()}\n*/`
  await build({
    absWorkingDir: join(root, "src", page),
    entryPoints: ["main.ts", "style.css", "index.html", "icon.svg"],
    loader: { ".html": "copy", ".svg": "copy" },
    outdir: join(dist, page),
    banner: { js: notice, css: notice },
    // uPlot throws as it loads if the browser's language is no valid tag, such as "en-US@posix" on some Linux systems.
    define: { navigator: JSON.stringify({ language: "en" }) },
    bundle: true,
    format: "esm",
    target: "es2022"
  })
  rmSync(join(dist, "Cli"), { recursive: true })
  await (await import("./bundle.mjs")).bundlePrograms(root)
  const { bin } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"))
  for (const file of Object.values(bin)) chmodSync(join(root, file), 0o755)
  writeFileSync(stamp, digest)
}

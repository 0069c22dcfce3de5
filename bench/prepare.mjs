// Compiles the benchmark beside its sources, so that no measured process carries a TypeScript loader.
// With --peers, it also installs the frameworks that ours is compared with.
import { execSync } from "node:child_process"
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

await import("../scripts/setup.mjs")

const bench = fileURLToPath(new URL(".", import.meta.url))
const peers = Object.keys(JSON.parse(readFileSync(join(bench, "peers/package.json"), "utf8")).dependencies)

if (process.argv.includes("--peers") && peers.some((name) => !existsSync(join(bench, "peers/node_modules", name)))) {
  execSync("npm ci --ignore-scripts --no-audit --no-fund", { cwd: join(bench, "peers"), stdio: ["ignore", 2, 2] })
}

const sources = ["ours", "peers", "chaos"].flatMap((folder) => readdirSync(join(bench, folder)).map((name) => join(bench, folder, name)))
const { build } = await import("esbuild")
await build({
  entryPoints: [join(bench, "workload.ts"), ...sources.filter((path) => path.endsWith(".ts"))],
  outdir: bench,
  target: "node20",
  logLevel: "warning"
})

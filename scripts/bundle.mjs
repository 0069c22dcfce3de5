// Bundles the programs that load none of a user's code: Node loads one file much sooner than the 600 of Effect and this
// package. A user's worker is not among them, since it must share the project's `effect`.
import { build } from "esbuild"
import { createHash } from "node:crypto"
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { dirname, join, posix } from "node:path"

/** Each program's place in dist/, and its source. */
const PROGRAMS = {
  "bin": "bin",
  "Cli/Bin/log": "Cli/Bin/log",
  "Cli/Bin/restart": "Cli/Bin/restart",
  "Cli/Bin/top": "Cli/Bin/top",
  "Pool/daemon-main": "Pool/daemon-main",
  "Pool/Child/built-in": "Pool/Child/WorkerMain"
}

const licenseOf = (folder) => {
  const { license, name, version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"))
  const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each))
  return `${name} ${version}\n\n${file === undefined ? license : readFileSync(join(folder, file), "utf8").trim()}`
}

const licensesOf = (root, files) => {
  const folders = new Set(files.flatMap((file) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(file) ?? []))
  return `${[...folders].sort().map((folder) => licenseOf(join(root, folder))).join(`\n\n${"-".repeat(80)}\n\n`)}\n`
}

const argumentsOf = (program, digest) => {
  // A worker changes V8's flags as it starts, and V8 rejects a cache that was made under other flags.
  if (program === "Pool/Child/built-in") return `"${program}"`
  // Each command runs other code, and so has its own cache.
  return `"${program}", "${digest}"${program === "bin" ? ", process.argv[2]" : ""}`
}

/** What stands in a program's place. */
const stubOf = (program, digest) =>
  `#!/usr/bin/env node
import { launch } from "./${posix.relative(posix.dirname(program), "launcher.js")}"

launch(${argumentsOf(program, digest)})
`

export const bundlePrograms = async (root) => {
  const starts = Object.entries(PROGRAMS)
    .map(([program, source]) => `if (bundledProgram === "${program}") import("./src/${source}.ts")`)
  const { metafile, outputFiles: [{ text }] } = await build({
    absWorkingDir: root,
    stdin: { contents: starts.join("\n"), resolveDir: root },
    bundle: true,
    platform: "node",
    target: "node20",
    mainFields: ["module", "main"],
    // `ws` reads what strangers send, so a project must be able to update it. The others load a user's module.
    external: ["ws", "tsx", "import-meta-resolve"],
    // The file is one function, which src/launcher.ts calls.
    format: "cjs",
    banner: { js: `(function (require, bundleUrl, bundledProgram) { "use strict";` },
    footer: { js: "})" },
    // Only the loading of a user's module resolves anything.
    define: { "import.meta.url": "bundleUrl", "import.meta.resolve": "undefined" },
    supported: { "dynamic-import": false },
    // Names stay, for the stack of a crash.
    minifyWhitespace: true,
    lineLimit: 200,
    legalComments: "none",
    metafile: true,
    write: false
  })
  // The launcher reads it as Latin-1, which takes half the memory.
  if (/[^\0-\x7f]/.test(text)) throw new Error("The bundle is not ASCII. Escape the character in its regular expression.")
  const digest = createHash("sha256").update(text).digest("hex").slice(0, 16)
  const files = {
    "bundle/programs.js": text,
    "bundle/LICENSES.txt": licensesOf(root, Object.keys(Object.values(metafile.outputs)[0].inputs)),
    ...Object.fromEntries(Object.keys(PROGRAMS).map((program) => [`${program}.js`, stubOf(program, digest)]))
  }
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, "dist", name)), { recursive: true })
    writeFileSync(join(root, "dist", name), content)
  }
}

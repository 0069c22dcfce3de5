/** What `bkpr init` adds to a package.json. It works on the parsed file, and changes no value that is already there. */
import * as Schema from "effect/Schema"
import { NAME } from "../../../Pool/Deploy/InstalledPackages.js"

const Table = Schema.optional(Schema.Record({ key: Schema.String, value: Schema.String }))

export const Manifest = Schema.Struct({
  type: Schema.optional(Schema.String),
  scripts: Table,
  dependencies: Table,
  devDependencies: Table,
  peerDependencies: Table,
  optionalDependencies: Table
})
export type Manifest = typeof Manifest.Type

export const SCRIPTS = {
  start: "tsx scripts/demo.ts",
  dev: "bkpr start --foreground --watch --config-dir config",
  client: "tsx src/client.ts",
  test: "vitest run",
  check: "tsc"
}

// Vitest alone would bring a Vite that warns on Node 20.18.
const TOOLS = ["@effect/vitest", "@types/node", "tsx", "typescript", "vite", "vitest"]

/** What `npm init` writes. */
const NO_TEST = /^echo "Error: no test specified" && exit 1$/

export const rangeOf = (manifest: Manifest, name: string): string | undefined =>
  manifest.dependencies?.[name] ?? manifest.devDependencies?.[name] ?? manifest.optionalDependencies?.[name]

export interface Wanted {
  /** This package's own, for the versions that it is tested with. */
  readonly own: Manifest
  /** Where this package comes from, if the project does not say. */
  readonly source: string
  readonly scripts: Readonly<Record<string, string>>
  readonly isModule: boolean
}

export interface Merged {
  readonly manifest: Manifest
  readonly added: ReadonlyArray<string>
  readonly kept: ReadonlyArray<string>
  /** Our scripts whose names were taken. */
  readonly displaced: ReadonlyArray<string>
}

export const merge = (found: Manifest, { isModule, own, scripts, source }: Wanted): Merged => {
  const added: Array<string> = isModule && found.type !== "module" ? [`"type": "module"`] : []
  const kept: Array<string> = []
  const displaced: Array<string> = []

  const allScripts = { ...found.scripts }
  for (const [name, command] of Object.entries(scripts)) {
    const theirs = allScripts[name]
    if (theirs === undefined || NO_TEST.test(theirs)) {
      allScripts[name] = command
      added.push(`script ${name}`)
    } else if (theirs !== command) {
      displaced.push(name)
      kept.push(`script ${name}`)
    }
  }

  const extend = (table: Manifest["dependencies"], names: ReadonlyArray<string>): Record<string, string> => {
    const entries = Object.entries(table ?? {})
    for (const name of names) {
      const theirs = rangeOf(found, name)
      if (theirs !== undefined) {
        kept.push(`${name} ${theirs}`)
      } else {
        entries.push([name, name === NAME ? source : rangeOf(own, name)!])
        added.push(name)
      }
    }
    return Object.fromEntries(entries.sort(([a], [b]) => a.localeCompare(b, "en")))
  }

  const manifest = {
    ...found,
    ...isModule && { type: "module" },
    scripts: allScripts,
    dependencies: extend(found.dependencies, ["effect", NAME]),
    devDependencies: extend(found.devDependencies, TOOLS)
  }
  return { manifest, added, kept, displaced }
}

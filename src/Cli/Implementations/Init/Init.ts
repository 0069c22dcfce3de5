/** `bkpr init`: copies the template of an app into a folder, and adds to its package.json. */
import * as Effect from "effect/Effect"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import { existsSync, lstatSync, mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs"
import { basename, dirname, join, resolve, sep } from "node:path"
import { reason } from "../../../Bus/Config/ConfigFile.js"
import { printable } from "../../../Bus/internal/SafeText.js"
import * as InstalledPackages from "../../../Pool/Deploy/InstalledPackages.js"
import { type CliError, failure } from "../../internal/CliError.js"
import { paint, print } from "../../internal/TerminalOutput.js"
import { Manifest, merge, type Merged, rangeOf, SCRIPTS } from "./PackageJson.js"
import * as PackTarball from "./PackTarball.js"

const TEMPLATE = join(InstalledPackages.root, "templates/app")

const attempt = <A>(what: string, task: () => A): Effect.Effect<A, CliError> =>
  Effect.try({ try: task, catch: (cause) => failure(`Cannot ${what}: ${reason(cause)}`) })

const parse = (file: string, text: string): Effect.Effect<Manifest, CliError> =>
  Schema.decodeUnknown(Schema.parseJson(Manifest), { onExcessProperty: "preserve", propertyOrder: "original" })(
    text.replace(/^\ufeff/, "")
  ).pipe(Effect.mapError((error) => {
    const { message, path } = ParseResult.ArrayFormatter.formatErrorSync(error)[0]!
    return failure(`${[file, path.join("."), message].filter(Boolean).join(": ")}. Nothing was written.`)
  }))

/** Whether some file would change its meaning under `"type": "module"`. */
const hasCode = (folder: string): boolean =>
  existsSync(folder) && readdirSync(folder, { withFileTypes: true }).some((entry) =>
    entry.isDirectory()
      ? entry.name !== "node_modules" && !entry.name.startsWith(".") && hasCode(join(folder, entry.name))
      : /\.[jt]sx?$/.test(entry.name)
  )

/** `.mts` is an ES module whatever package.json says. */
const asMts = (text: string): string => text.replace(/\b(contract|worker|client|demo|test)\.([jt]s)\b/g, "$1.m$2")

const nameFor = (folder: string): string =>
  basename(folder).toLowerCase().replace(/[^a-z\d]+/g, "-").slice(0, 64).replace(/^-|-$/g, "") || "myapp"

const templates = (folder: string, rename: (text: string) => string): Array<readonly [string, string | Uint8Array]> =>
  readdirSync(TEMPLATE, { recursive: true, encoding: "utf8" }).sort()
    .filter((path) => statSync(join(TEMPLATE, path)).isFile())
    .map((path) => [
      // npm leaves a .gitignore out of a package.
      rename(path === "gitignore" ? ".gitignore" : path),
      // A user runs one pool of each name, so two projects must not share theirs.
      rename(readFileSync(join(TEMPLATE, path), "utf8")).replace(`"pool_id": "myapp"`, `"pool_id": "${nameFor(folder)}"`)
    ])

const warningsFor = (folder: string, found: Manifest): Array<string> => {
  const effect = rangeOf(found, "effect")
  const copy = rangeOf(found, InstalledPackages.NAME) && InstalledPackages.installed(InstalledPackages.NAME, folder)
  const isLink = copy && !copy.includes(`${sep}node_modules${sep}`)
  return [
    ...effect !== undefined && /^[~^=]?(?!3\b)\d/.test(effect)
      ? [`package.json asks for effect ${effect}, and ${InstalledPackages.NAME} needs 3: run npm install effect@3`]
      : [],
    ...isLink && InstalledPackages.installed("effect", copy) !== InstalledPackages.installed("effect", folder)
      ? [`${InstalledPackages.NAME} is a link, and loads a second copy of effect: run npm install --install-links`]
      : []
  ]
}

const nextSteps = (given: string, { displaced }: Merged, rename: (text: string) => string): Array<string> => {
  const command = (name: keyof typeof SCRIPTS): string =>
    displaced.includes(name)
      ? `npx ${rename(SCRIPTS[name])}`
      : `npm ${name === "start" || name === "test" ? "" : "run "}${name}`
  const steps = [
    ...resolve(given) === process.cwd()
      ? []
      : [[`cd ${/^[\w./-]+$/.test(given) ? given : `'${given.replaceAll("'", `'\\''`)}'`}`, ""]],
    ["npm install", ""],
    [command("start"), "starts the pool, makes a call, and stops"],
    [command("test"), "tests the worker in memory"],
    [command("dev"), "keeps the pool running, and reloads it when a file changes"],
    [command("client"), "calls that pool, from another terminal"],
    ["npx bkpr dashboard", "shows that pool in a browser"]
  ]
  return steps.map(([step, effect]) => printable(effect ? `  ${step!.padEnd(20)} # ${effect}` : `  ${step}`))
}

export const run = ({ folder: given }: { readonly folder: string }): Effect.Effect<void, CliError> =>
  Effect.gen(function* () {
    const folder = resolve(given)
    const file = join(folder, "package.json")
    if (folder === InstalledPackages.root) {
      return yield* failure(`This is ${InstalledPackages.NAME}'s own folder. Name another, as in bkpr init ../myapp`)
    }
    const text = yield* attempt(`read ${file}`, () => existsSync(file) ? readFileSync(file, "utf8") : undefined)
    const fresh = { name: nameFor(folder), private: true, type: "module" }
    const found: Manifest = text === undefined ? fresh : yield* parse(file, text)
    const ownFile = join(InstalledPackages.root, "package.json")
    const own = yield* parse(ownFile, readFileSync(ownFile, "utf8"))
    const isModule = (text !== undefined && found.type === "module")
      || !(yield* attempt(`read ${folder}`, () => hasCode(folder)))
    const rename = isModule ? String : asMts

    const files = templates(folder, rename)
    const tarball = `vendor/${PackTarball.fileName()}`
    if (rangeOf(found, InstalledPackages.NAME) === undefined) {
      const bytes = yield* Effect.tryPromise({
        try: PackTarball.pack,
        catch: (cause) => failure(`Cannot pack ${InstalledPackages.root} with npm: ${reason(cause)}. Nothing was written.`)
      })
      files.push([tarball, bytes])
    }
    const scripts = Object.fromEntries(Object.entries(SCRIPTS).map(([name, command]) => [name, rename(command)]))
    const base = text === undefined && !isModule ? { ...fresh, type: undefined } : found
    const merged = merge(base, { own, source: `file:${tarball}`, scripts, isModule })

    const [created, skipped]: [Array<string>, Array<string>] = [text === undefined ? ["package.json"] : [], []]
    for (const [path, content] of files) {
      const target = join(folder, path)
      yield* attempt(`write ${target}`, () => {
        mkdirSync(dirname(target), { recursive: true })
        if (lstatSync(target, { throwIfNoEntry: false }) !== undefined) return skipped.push(path)
        writeFileSync(target, content, { flag: "wx" })
        return created.push(path)
      })
    }
    if (merged.added.length > 0) {
      const json = JSON.stringify(merged.manifest, null, /^[ \t]+(?=")/m.exec(text ?? "")?.[0] ?? 2)
      yield* attempt(`write ${file}`, () => writeFileSync(file, `${json}\n`))
    }

    const section = (title: string, items: ReadonlyArray<string>): Array<string> =>
      items.length === 0 ? [] : [paint("1", title), ...items.map((item) => `  ${printable(item)}`), ""]
    yield* print([
      ...section("Created", created),
      ...section("Skipped, since they exist", skipped),
      ...section(
        "Added to package.json",
        text === undefined || merged.added.length === 0 ? [] : [merged.added.join(", ")]
      ),
      ...section("Kept in package.json", merged.kept),
      ...section("Note", [
        ...isModule ? [] : ["The folder has CommonJS code, so it keeps its type, and the new files are .mts"],
        ...warningsFor(folder, found)
      ]),
      paint("1", "Next"),
      ...nextSteps(given, merged, rename)
    ].join("\n"))
  })

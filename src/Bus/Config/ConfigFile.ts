/** Finds the config folder, and reads its files and the PEM files that they name. */
import * as Effect from "effect/Effect"
import { existsSync, statSync } from "node:fs"
import { readFile } from "node:fs/promises"
import { homedir } from "node:os"
import { join, resolve } from "node:path"
import { getSystemErrorMap } from "node:util"
import { ConfigFileError } from "./ConfigFileError.js"
import * as Json from "./RelaxedJson.js"
import * as Setting from "./Setting.js"

export const NAMES = { bus: "bus.config.json", pool: "pool.config.json", broker: "toybroker.config.json" } as const

export type Kind = keyof typeof NAMES

/** A system error in words, without the code and the path that Node puts around them. */
export const reason = (error: unknown): string => {
  const { errno, message } = error as NodeJS.ErrnoException
  return getSystemErrorMap().get(errno ?? 0)?.[1] ?? message
}

const usualFolders = (): ReadonlyArray<string> => {
  // A container's user may have no home.
  const home = Effect.runSync(Effect.orElseSucceed(Effect.try(homedir), () => "/"))
  return [join(process.env.XDG_CONFIG_HOME || join(home, ".config"), "beekeeper"), "/etc/beekeeper", resolve("config")]
}

export const exists = (folder: string, kind: Kind): boolean => existsSync(join(folder, NAMES[kind]))

/**
 * The one folder that all files are read from, if there is any. A folder that was asked for must exist: falling
 * back could aim a test at production.
 */
export const findFolder = (configDir?: string): Effect.Effect<string | undefined, ConfigFileError> =>
  Effect.suspend(() => {
    const asked = configDir ?? (process.env.BEEKEEPER_CONFIG_DIR || undefined)
    if (asked === undefined) {
      return Effect.succeed(
        usualFolders().find((folder) => Object.values(NAMES).some((name) => existsSync(join(folder, name))))
      )
    }
    const folder = resolve(asked)
    const origin = configDir === undefined ? " (from BEEKEEPER_CONFIG_DIR)" : ""
    const refuse = (why: string): ConfigFileError =>
      new ConfigFileError({ message: `Cannot use the config folder ${folder}${origin}: ${why}` })
    return Effect.try({ try: () => statSync(folder), catch: (error) => refuse(reason(error)) }).pipe(
      Effect.filterOrFail((stats) => stats.isDirectory(), () => refuse("it is a file; name the folder that holds it")),
      Effect.as(folder)
    )
  })

export const folder = (configDir: string | undefined, kind: Kind): Effect.Effect<string, ConfigFileError> =>
  Effect.filterOrFail(findFolder(configDir), (found) => found !== undefined, () =>
    new ConfigFileError({
      message: `Found no ${NAMES[kind]} in ${usualFolders().join(", ")}. ` +
        "Name its folder with --config-dir or BEEKEEPER_CONFIG_DIR."
    }))

export const read = (configDir: string | undefined, kind: Kind): Effect.Effect<
  { readonly file: string, readonly entries: ReadonlyArray<Json.Value> },
  ConfigFileError
> =>
  Effect.gen(function* () {
    const file = join(yield* folder(configDir, kind), NAMES[kind])
    const bytes = yield* Effect.tryPromise({
      try: () => readFile(file),
      catch: (error) => new ConfigFileError({ file, message: `Cannot read ${file}: ${reason(error)}` })
    })
    const root = yield* Json.parse(file, bytes)
    const entries = Json.items(root)
    return entries.length === 0 ? yield* Json.expected(root, "at least one entry") : { file, entries }
  })

/**
 * The entries by id. Nothing else of them is read, so that a process needs only the environment variables and the
 * key files of the entries that it uses.
 */
export const index = (entries: ReadonlyArray<Json.Value>, table: Setting.Table, key: string): Effect.Effect<
  ReadonlyMap<string, Json.Value>,
  ConfigFileError
> =>
  Effect.gen(function* () {
    const readId = Setting.section({ [key]: table[key]! }, "skipped")
    const byId = new Map<string, Json.Value>()
    for (const entry of entries) {
      // Where the id is missing, the full table can tell whether it was misspelt.
      const { at, values } = yield* Effect.orElse(readId(entry), () => Setting.section(table, "kept")(entry))
      const id = String(values[key])
      if (byId.has(id)) return yield* Json.error(at(key), `the ${key} "${id}" is used twice`)
      byId.set(id, entry)
    }
    return byId
  })

/** The text of the PEM file that a setting names. */
export const pem = (at: Json.Value, path: string | undefined): Effect.Effect<string | undefined, ConfigFileError> =>
  path === undefined ? Effect.succeed(undefined) : Effect.tryPromise({
    try: () => readFile(path, "utf8"),
    catch: (error) => Json.error(at, `cannot read "${at.key}" ${path}: ${reason(error)}`)
  }).pipe(Effect.filterOrFail((text) => text.includes("-----BEGIN "), () => Json.expected(at, "a file in PEM format")))

/** A key pasted in place of its path must not be echoed as a missing file. */
export const pemPath: Setting.Reader<string> = (value) =>
  Effect.zipRight(
    Setting.matching(/^(?![^]*-----BEGIN)/, "the path of a file, not its text")(value),
    Setting.path(value)
  )

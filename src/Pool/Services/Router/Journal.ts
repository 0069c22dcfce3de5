/**
 * The session changes since the last snapshot. Without them, a crash of the only router would undo recent logouts.
 * The routers of a pool append to one file for each minute, which goes once a later snapshot exists.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { appendFileSync } from "node:fs"
import { readdir, readFile, rm, stat } from "node:fs/promises"
import { basename, dirname, join } from "node:path"
import { CacheError } from "../../../Worker/Cache/CacheError.js"
import * as Wire from "../../../Worker/Cache/Wire.js"

const minuteOf = (millis: number): number => Math.floor(millis / 60_000)

const isMissing = (error: unknown): boolean => (error as NodeJS.ErrnoException).code === "ENOENT"

const partsOf = async (file: string): Promise<Array<{ readonly path: string, readonly minute: number }>> => {
  const names = await readdir(dirname(file)).catch((error) => isMissing(error) ? [] : Promise.reject(error))
  return names.flatMap((name) => {
    const [, base, minute] = /^(.*)\.(\d+)\.journal$/.exec(name) ?? []
    return base === basename(file) ? [{ path: join(dirname(file), name), minute: Number(minute) }] : []
  })
}

/** A line that a crash has cut short is passed over. */
export const read = (file: string): Effect.Effect<Array<Wire.Row>, CacheError> =>
  Effect.tryPromise({
    try: async () => {
      const texts = await Promise.all(
        (await partsOf(file)).map(({ path }) =>
          readFile(path, "utf8").catch((error) => isMissing(error) ? "" : Promise.reject(error))
        )
      )
      return texts.flatMap((text) => text.split("\n")).flatMap((line) => Wire.toRow(Wire.parse(line)) ?? [])
    },
    catch: (cause) =>
      new CacheError({ reason: "File", message: `Cannot read the journal of ${file}: ${String(cause)}` })
  })

const prune = async (file: string): Promise<void> => {
  // A snapshot takes a while to write, so it is sure to hold only what came well before it.
  const covered = minuteOf((await stat(file)).mtimeMs) - 2
  for (const { minute, path } of await partsOf(file)) if (minute <= covered) await rm(path, { force: true })
}

/** Gives a function that appends a row, by its fields, before the end of the turn. */
export const open = (file: string): Effect.Effect<(fields: string) => void, never, Scope.Scope> =>
  Effect.gen(function* () {
    let text = ""
    let failure: unknown
    const flush = (): void => {
      try {
        if (text !== "") appendFileSync(`${file}.${minuteOf(Date.now())}.journal`, text, { mode: 0o600 })
      } catch (cause) {
        failure = cause
      }
      text = ""
    }
    const report = Effect.suspend(() => {
      const cause = failure
      failure = undefined
      return cause === undefined
        ? Effect.void
        : Effect.logError(`Cannot write the journal of ${file}: ${String(cause)}`)
    })
    yield* Effect.addFinalizer(() => Effect.zipRight(Effect.sync(flush), report))
    yield* Effect.promise(() => prune(file).catch((cause) => void (failure ??= cause))).pipe(
      Effect.zipRight(report),
      Effect.zipRight(Effect.sleep("30 seconds")),
      Effect.forever,
      Effect.interruptible,
      Effect.forkScoped
    )
    return (fields) => {
      if (text === "") setImmediate(flush)
      text += `\n[${fields}]`
    }
  })

/**
 * Watches the sources and the config files for `--watch`, with one watch for each folder. Node's recursive watch would
 * descend into node_modules, and chokidar stops seeing a folder that a build or a checkout has replaced.
 */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { type FSWatcher, readdirSync, statSync, watch } from "node:fs"
import { join } from "node:path"

const MAX_FOLDERS = 5000

// Not any .json: a worker that saves one would be reloaded for ever.
const SOURCE = /\.([cm]?[jt]s|[jt]sx|config\.json)$/

export interface FileWatcher {
  /** Waits for a change, and then until the changes pause. */
  readonly next: Effect.Effect<void>
  /** For when the roots may have changed. */
  readonly rescan: Effect.Effect<void>
}

const isSkipped = (name: string): boolean => name.startsWith(".") || name === "node_modules"

const isFolder = (path: string): boolean => {
  try {
    return statSync(path).isDirectory()
  } catch {
    return false
  }
}

/** Adds a watcher for each folder. Returns why some folder is not watched, if one is not. */
const watchAll = (roots: Iterable<string>, watchers: Array<FSWatcher>, onChange: () => void): string | undefined => {
  const folders = new Set(roots)
  for (const folder of folders) {
    if (watchers.length === MAX_FOLDERS) return `there are over ${MAX_FOLDERS} folders`
    try {
      watchers.push(watch(folder, (_, name) => {
        if (name !== null && !isSkipped(name) && (SOURCE.test(name) || isFolder(join(folder, name)))) onChange()
      }).on("error", () => {}))
      for (const entry of readdirSync(folder, { withFileTypes: true })) {
        if (entry.isDirectory() && !isSkipped(entry.name)) folders.add(join(folder, entry.name))
      }
    } catch (error) {
      const { code, message } = error as NodeJS.ErrnoException
      if (code !== "ENOENT" && code !== "EACCES") return message
    }
  }
  return undefined
}

export const make = (roots: Effect.Effect<Iterable<string>>): Effect.Effect<FileWatcher, never, Scope.Scope> =>
  Effect.gen(function* () {
    const changes = yield* Queue.dropping<void>(1)
    let watchers: Array<FSWatcher> = []
    yield* Effect.addFinalizer(() => Effect.sync(() => watchers.forEach((watcher) => watcher.close())))
    const rescan = Effect.flatMap(roots, (roots) => {
      const old = watchers
      const problem = watchAll(roots, watchers = [], () => changes.unsafeOffer())
      old.forEach((watcher) => watcher.close())
      return problem === undefined ? Effect.void : Effect.logWarning(`Not every folder is watched: ${problem}`)
    })
    yield* rescan
    const pause = Effect.repeat(Effect.delay(Queue.takeAll(changes), "75 millis"), {
      until: (taken) => taken.length === 0,
      times: 40
    })
    return { next: Effect.all([Queue.take(changes), pause, rescan], { discard: true }), rescan }
  })

/** `--watch`. Node's own recursive watch would descend into node_modules. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { type FSWatcher, readdirSync, statSync, watch } from "node:fs"
import { join } from "node:path"

const MAX_FOLDERS = 5000

// Not any .json: a worker that saves one would be reloaded for ever.
const SOURCE = /\.([cm]?[jt]s|[jt]sx|config\.json)$/

const isSkipped = (name: string): boolean => name.startsWith(".") || name === "node_modules"

const isFolder = (path: string): boolean => {
  try {
    return statSync(path).isDirectory()
  } catch {
    return false
  }
}

/** Returns what kept some folder from being watched. */
const cover = (roots: Iterable<string>, watchers: Array<FSWatcher>, changed: () => void): string | undefined => {
  const folders = new Set(roots)
  for (const folder of folders) {
    if (watchers.length === MAX_FOLDERS) return `there are over ${MAX_FOLDERS} folders`
    try {
      watchers.push(watch(folder, (_, name) => {
        if (name !== null && !isSkipped(name) && (SOURCE.test(name) || isFolder(join(folder, name)))) changed()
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

/** Watches from now on. `next` waits for a burst of changes to end; `rescan` is for when the roots have changed. */
export const make = (roots: Effect.Effect<Iterable<string>>): Effect.Effect<
  { readonly next: Effect.Effect<void>, readonly rescan: Effect.Effect<void> },
  never,
  Scope.Scope
> =>
  Effect.gen(function* () {
    const changes = yield* Queue.dropping<void>(1)
    let watchers: Array<FSWatcher> = []
    yield* Effect.addFinalizer(() => Effect.sync(() => watchers.forEach((watcher) => watcher.close())))
    const rescan = Effect.flatMap(roots, (roots) => {
      const old = watchers
      const problem = cover(roots, watchers = [], () => Queue.unsafeOffer(changes, undefined))
      old.forEach((watcher) => watcher.close())
      return problem === undefined ? Effect.void : Effect.logWarning(`Not every folder is watched: ${problem}`)
    })
    yield* rescan
    const calm = Effect.repeat(Effect.delay(Queue.takeAll(changes), "150 millis"), {
      until: (taken) => taken.length === 0,
      times: 20
    })
    return { next: Effect.all([Queue.take(changes), calm, rescan], { discard: true }), rescan }
  })

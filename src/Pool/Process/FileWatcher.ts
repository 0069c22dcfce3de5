/** Watches the sources and the config files for `--watch`. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import type { Stats } from "node:fs"
import { basename } from "node:path"
import { real } from "../Deploy/ReleaseSymlinks.js"

const MAX_FOLDERS = 5000

/** The longest wait for the first scan of the folders. */
const SCAN_TIME = "10 seconds"

// Not any .json: a worker that saves one would be reloaded for ever.
const SOURCE = /\.([cm]?[jt]s|[jt]sx|config\.json)$/

export interface FileWatcher {
  /** Waits for a change, and then until the changes pause. */
  readonly next: Effect.Effect<void>
  /** For when the roots may have changed. */
  readonly rescan: Effect.Effect<void>
}

/** Succeeds once it watches, with the effect that ends that. */
const watchFolders = Effect.fnUntraced(function* (roots: ReadonlyArray<string>, onChange: () => void) {
  const { watch } = yield* Effect.promise(() => import("chokidar"))
  const folders = new Set(roots)
  let problem: string | undefined
  const ignored = (path: string, stats?: Stats): boolean => {
    if (folders.has(path)) return false
    if (/^(\.|node_modules$)/.test(basename(path))) return true
    if (!stats?.isDirectory()) return stats !== undefined && !SOURCE.test(path)
    if (folders.size < MAX_FOLDERS) folders.add(path)
    else problem ??= `there are over ${MAX_FOLDERS} folders`
    return !folders.has(path)
  }
  const scanned = Effect.unsafeMakeLatch()
  const options = { ignored, ignoreInitial: true, ignorePermissionErrors: true, followSymlinks: false }
  const watcher = watch([...folders], options)
    // A new folder counts too: chokidar reads it before it watches it, and would miss a file that came in between.
    .on("all", (event, path) => (event === "addDir" || SOURCE.test(path)) && onChange())
    .on("error", (error) => problem ??= (error as Error).message)
    .on("ready", () => scanned.unsafeOpen())
  const close = Effect.promise(() => watcher.close())
  yield* Effect.onInterrupt(Effect.timeoutOption(scanned.await, SCAN_TIME), () => close)
  if (problem !== undefined) yield* Effect.logWarning(`Not every folder is watched: ${problem}`)
  return close
})

export const make = (roots: Effect.Effect<ReadonlyArray<string>>): Effect.Effect<FileWatcher, never, Scope.Scope> =>
  Effect.gen(function* () {
    const changes = yield* Queue.dropping<void>(1)
    let close = Effect.void
    yield* Effect.addFinalizer(() => close)
    const rescan = Effect.gen(function* () {
      const closeOld = close
      // A root may be a link. The old watcher stays until the new one is ready, so that no change is missed.
      close = yield* watchFolders((yield* roots).flatMap((root) => real(root) ?? []), () => changes.unsafeOffer())
      yield* closeOld
    })
    yield* rescan
    const pause = Effect.repeat(Effect.delay(Queue.takeAll(changes), "150 millis"), {
      until: (taken) => taken.length === 0,
      times: 20
    })
    return { next: Effect.all([Queue.take(changes), pause], { discard: true }), rescan }
  })

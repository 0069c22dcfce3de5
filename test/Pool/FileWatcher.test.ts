import { describe, expect, it } from "@effect/vitest"
import { Effect, Option } from "effect"
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import * as FileWatcher from "../../src/Pool/Process/FileWatcher.js"
import { tempDir } from "../support/basics.js"

const project = Effect.map(tempDir, (root) => {
  const at = (path) => join(root, path)
  const write = (path) => (mkdirSync(dirname(at(path)), { recursive: true }), writeFileSync(at(path), ""))
  write("src/a.ts")
  return { at, write, watch: FileWatcher.make(Effect.succeed([root])) }
})

describe("the file watcher", () => {
  it.scopedLive("sees a folder replaced, and then the files of the new one", () =>
    Effect.gen(function* () {
      const { at, watch, write } = yield* project
      const watcher = yield* watch
      const sees = (change) =>
        Effect.sync(change).pipe(
          Effect.zipRight(Effect.timeoutOption(watcher.next, "10 seconds")),
          Effect.zipLeft(watcher.rescan),
          Effect.map(Option.isSome)
        )
      const swap = () => (write(".new/a.ts"), renameSync(at("src"), at(".old")), renameSync(at(".new"), at("src")))
      const rebuild = () => (rmSync(at("src"), { recursive: true }), write("src/a.ts"))
      const changes = [swap, () => write("src/a.ts"), rebuild, () => write("src/b.ts")]
      expect(yield* Effect.forEach(changes, sees)).toEqual([true, true, true, true])
    }))

  it.scopedLive("takes neither a link that was already there nor a skipped file for a change", () =>
    Effect.gen(function* () {
      const { at, watch, write } = yield* project
      symlinkSync(at("src/a.ts"), at("link.ts"))
      write("node_modules/a.js")
      const watcher = yield* watch
      yield* watcher.rescan
      for (const path of ["node_modules/a.js", ".hidden.ts", "data.json"]) write(path)
      expect(yield* Effect.timeoutOption(watcher.next, "500 millis")).toEqual(Option.none())
    }))
})

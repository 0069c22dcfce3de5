import { describe, expect } from "@effect/vitest"
import { Effect } from "effect"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { readdirSync, utimesSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { Bus } from "../../../src/index.js"
import { eventually, tempDir } from "../../support/basics.js"
import { ROOT } from "../../support/bkpr.js"
import { contents, numbers } from "../../support/caches.js"
import { tester } from "../../support/test.js"

const test = tester({ layer: Bus.layerMemory })

/** A member in a process of its own, whose first save stops short of replacing the file. */
const saving = (file: string) =>
  Effect.gen(function* () {
    const program = `
      import fs from "node:fs/promises"
      import { syncBuiltinESMExports } from "node:module"
      fs.rename = () => new Promise(() => (console.log("saving"), setTimeout(process.exit, 180_000)))
      syncBuiltinESMExports()
      const [{ Effect, Schema }, { Bus, SharedCache }] = [await import("effect"), await import("./dist/index.js")]
      const member = SharedCache.make("c", Schema.Number, { file: process.argv[1] })
      await Effect.runPromise(Effect.provide(Effect.scoped(member), Bus.layerMemory))`
    const child = spawn(process.execPath, ["--input-type=module", "-e", program, file], { cwd: ROOT })
    const closed = once(child, "close")
    const kill = Effect.promise(() => (child.kill("SIGKILL"), closed))
    yield* Effect.addFinalizer(() => kill)
    let output = ""
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => output += text)
    yield* eventually(() => expect(output).toMatch(/^saving$/m))
    return { kill }
  })

describe("the temporary file of a save", () => {
  test("stays while its process lives, and after SIGKILL is removed by the next start", function* () {
    const folder = yield* tempDir
    const open = Effect.scoped(Effect.flatMap(numbers({ file: join(folder, "c") }), contents))
    const neighbour = yield* saving(join(folder, "c"))
    yield* open
    expect(readdirSync(folder).sort()).toEqual(["c", expect.stringMatching(/^c\..*\.tmp$/)])
    yield* neighbour.kill
    yield* open
    expect(readdirSync(folder)).toEqual(["c"])
  })

  test("of an unknown writer is removed once it has stood still, and no other file is", function* () {
    const folder = yield* tempDir
    const ages = { "c.AAAAAAAA.tmp": 3600, "c.00000000-1-BBBBBBBB.tmp": 7, "c.notes.tmp": 3600, "d.CCCCCCCC.tmp": 3600 }
    for (const [name, age] of Object.entries(ages)) {
      writeFileSync(join(folder, name), "")
      utimesSync(join(folder, name), 0, Date.now() / 1000 - age)
    }
    yield* numbers({ file: join(folder, "c") })
    expect(readdirSync(folder)).not.toContain("c.AAAAAAAA.tmp")
    yield* eventually(() => expect(readdirSync(folder).sort()).toEqual(["c", "c.notes.tmp", "d.CCCCCCCC.tmp"]))
  })
})

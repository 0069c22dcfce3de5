// Lets an example run with one command. In a project of your own, run `bkpr start` and `Bus.layerConfig()` instead.
import { Effect, Layer } from "effect"
import { Bus } from "effect-beekeeper"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { fileURLToPath } from "node:url"

const bkpr = fileURLToPath(new URL("../dist/bin.js", import.meta.url))

let nextPort = process.pid * 10

/** Below the range that the system hands out, from which another socket could be given it before the pool binds it. */
export const freePort: Effect.Effect<number> = Effect.async<number, Error>((resume) => {
  const port = 25_000 + nextPort++ % 7000
  const server = createServer().on("error", (error) => resume(Effect.fail(error)))
  server.listen(port, "127.0.0.1", () => server.close(() => resume(Effect.succeed(port))))
}).pipe(Effect.retry({ times: 100 }), Effect.orDie)

/** Runs `bkpr start --foreground` until the scope ends, and succeeds once the pool is ready. */
export const pool = (configDir: URL, flags: ReadonlyArray<string> = []) =>
  Effect.gen(function* () {
    // A state folder of its own, so that an example can run twice at once.
    const state = yield* Effect.acquireRelease(
      Effect.sync(() => mkdtempSync(join(tmpdir(), "bkpr-"))),
      (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true }))
    )
    const child = spawn(process.execPath, [
      bkpr,
      "start",
      "--foreground",
      "--config-dir",
      fileURLToPath(configDir),
      ...flags
    ], {
      env: { ...process.env, BEEKEEPER_STATE_DIR: state },
      stdio: ["ignore", "pipe", "inherit"]
    })
    const closed = once(child, "close")
    yield* Effect.addFinalizer(() => Effect.promise(() => (child.kill("SIGTERM"), closed)))
    yield* Effect.async<void>((resume) => {
      createInterface(child.stdout).on("line", (line) => {
        console.error(line)
        if (/Pool \S+ is ready/.test(line)) resume(Effect.void)
      })
      void closed.then(() => resume(Effect.dieMessage("The pool did not start")))
    })
  })

/** Starts the pool of a config folder whose port is `${BUS_PORT}`, on a free one, and connects to its bus. */
export const layerPool = (configDir: URL): Layer.Layer<Bus.Bus, Bus.BusError | Bus.ConfigFileError> =>
  Layer.unwrapScoped(Effect.gen(function* () {
    process.env.BUS_PORT = `${yield* freePort}`
    yield* pool(configDir)
    return Bus.layerConfig({ configDir: fileURLToPath(configDir) })
  }))

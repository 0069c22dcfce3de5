import { Effect, Schedule } from "effect"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

export const tempDir = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "bkpr-"))),
  (path) => Effect.sync(() => rmSync(path, { recursive: true, force: true }))
)

let nextPort = 0

/**
 * For servers that cannot take port 0, or restart on one port. It lies below the range that the system hands to
 * outgoing connections, in a block of this process's own, so nothing takes it before it is bound.
 */
export const freePort: Effect.Effect<number> = Effect.async<number, Error>((resume) => {
  const port = 10_000 + (process.pid % 220) * 100 + (nextPort++ % 100)
  const server = createServer().on("error", (error) => resume(Effect.fail(error)))
  server.listen(port, "127.0.0.1", () => server.close(() => resume(Effect.succeed(port))))
}).pipe(Effect.retry({ times: 100 }), Effect.orDie)

/** Polls, on the live clock, until `check` neither returns `false`, throws nor fails. */
export const eventually = <A, E, R>(check: (() => A) | Effect.Effect<A, E, R>) =>
  (Effect.isEffect(check) ? check as Effect.Effect<A, E, R> : Effect.sync(check as () => A)).pipe(
    Effect.filterOrDieMessage((value) => value !== false, `never became true: ${String(check).slice(0, 200)}`),
    Effect.sandbox,
    Effect.retry(Schedule.spaced("10 millis").pipe(Schedule.upTo("45 seconds"))),
    Effect.catchAll(Effect.failCause)
  )

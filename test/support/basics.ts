import { Effect, GlobalValue, Schedule } from "effect"
import { mkdtempSync, rmSync } from "node:fs"
import { createServer, type Server } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"

export const tempDir = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "bkpr-"))),
  (path) => Effect.sync(() => rmSync(path, { recursive: true, force: true, maxRetries: 5 }))
)

const bind = (port: () => number) =>
  Effect.async<Server, Error>((resume) => {
    const server = createServer().on("error", (error) => resume(Effect.fail(error)))
    server.listen(port(), "127.0.0.1", () => resume(Effect.succeed(server)))
  }).pipe(Effect.retry({ times: 100 }), Effect.orDie)

const portOf = (server: Server) => (server.address() as { port: number }).port

let nextBlock = process.pid

/** 100 ports, for all the test files of this process. It listens on the first until it ends, which keeps others out. */
const block = GlobalValue.globalValue("effect-beekeeper/test/ports", () => ({
  used: 0,
  first: Effect.runSync(Effect.cached(
    Effect.map(bind(() => 10_100 + (nextBlock++ % 140) * 100), (server) => portOf(server.unref()))
  ))
}))

/**
 * For servers that cannot take port 0, or that stop while their clients go on dialling. It lies below the range that
 * the system hands out, in a block of this process's own, so nothing else takes it before or after it is bound.
 */
export const freePort: Effect.Effect<number> = Effect.gen(function* () {
  const first = yield* Effect.uninterruptible(block.first)
  const server = yield* bind(() => first + 1 + (block.used++ % 99))
  const port = portOf(server)
  return yield* Effect.async<number>((resume) => void server.close(() => resume(Effect.succeed(port))))
})

/** Polls, on the live clock, until `check` neither returns `false`, throws nor fails. */
export const eventually = <A, E, R>(check: (() => A) | Effect.Effect<A, E, R>) =>
  (Effect.isEffect(check) ? check as Effect.Effect<A, E, R> : Effect.sync(check as () => A)).pipe(
    Effect.filterOrDieMessage((value) => value !== false, `never became true: ${String(check).slice(0, 200)}`),
    Effect.sandbox,
    Effect.retry(Schedule.spaced("10 millis").pipe(Schedule.upTo("45 seconds"))),
    Effect.catchAll(Effect.failCause)
  )

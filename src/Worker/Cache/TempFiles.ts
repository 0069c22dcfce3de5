/** The temporary files in which saves are written, and the removal of those that a killed process has left. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash } from "node:crypto"
import { readdir, rm, stat } from "node:fs/promises"
import { hostname } from "node:os"
import { basename, dirname, join } from "node:path"
import { randomId } from "../../Bus/internal/RandomId.js"

/** How long a file may stay unchanged: if its writer is unknown, and if a process here has its writer's id. */
const UNKNOWN_WRITER_MILLIS = 10_000
const LIVE_WRITER_MILLIS = 600_000

const CHECK_EVERY = "2 seconds"

/** Release 0.1.0 names no writer. */
const SUFFIX = /^\.(?:([\da-f]{8})-([1-9]\d*)-)?[A-Za-z\d]{8}\.tmp$/

/** A process id means something only on its own host, and containers may share a folder. */
const hostTag = (): string => createHash("sha256").update(hostname()).digest("hex").slice(0, 8)

/** Several members may save to one path at once, so each save has its own. */
export const pathFor = (file: string): string => `${file}.${hostTag()}-${process.pid}-${randomId().slice(0, 8)}.tmp`

const maxIdleMillis = (host: string | undefined, pid: number): number => {
  // A restarted container has the process id of the one before it.
  if (host !== hostTag() || pid === process.pid) return UNKNOWN_WRITER_MILLIS
  try {
    process.kill(pid, 0)
    return LIVE_WRITER_MILLIS
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ESRCH" ? 0 : LIVE_WRITER_MILLIS
  }
}

/** When each temporary file was first seen, by its name and time of change. */
type FirstSeen = ReadonlyMap<string, number>

/** Removes the abandoned temporary files, and returns the others. */
const removeIdle = async (file: string, before: FirstSeen): Promise<FirstSeen> => {
  const left = new Map<string, number>()
  const base = basename(file)
  for (const name of await readdir(dirname(file)).catch(() => [])) {
    const match = name.startsWith(base) ? SUFFIX.exec(name.slice(base.length)) : null
    const path = join(dirname(file), name)
    const found = match && await stat(path).catch(() => null)
    if (match === null || found === null) continue
    const key = `${name} ${found.mtimeMs}`
    const since = before.get(key) ?? performance.now() - Math.max(Date.now() - found.mtimeMs, 0)
    if (performance.now() - since < maxIdleMillis(match[1], Number(match[2]))) left.set(key, since)
    // A folder that cannot be written is reported by the save.
    else await rm(path).catch(() => {})
  }
  return left
}

/** Removes those that are surely abandoned now, and watches the others until they are gone or abandoned too. */
export const removeAbandoned = (file: string): Effect.Effect<void, never, Scope.Scope> =>
  Effect.gen(function* () {
    const first = yield* Effect.promise(() => removeIdle(file, new Map()))
    yield* Effect.iterate(first, {
      while: (left) => left.size > 0,
      body: (left) => Effect.delay(Effect.promise(() => removeIdle(file, left)), CHECK_EVERY)
    }).pipe(Effect.interruptible, Effect.forkScoped)
  })

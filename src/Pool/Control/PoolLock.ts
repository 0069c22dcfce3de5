/**
 * Lets one process at a time be a pool: the one that listens on a socket in the folder `POOL.pool`. A starting pool
 * prepares a folder with its socket already listening, and renames it to that, which fails unless that is absent or
 * empty. Sockets have unique names, so removing a dead one can never remove a live one.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { randomBytes } from "node:crypto"
import * as Fs from "node:fs"
import { connect as dial, type Server, type Socket } from "node:net"
import { dirname, join } from "node:path"
import * as PoolFolders from "../Config/PoolFolders.js"

type SystemError = NodeJS.ErrnoException

const attempt = <A>(action: () => A): Effect.Effect<A, SystemError> =>
  Effect.try({ try: action, catch: (error) => error as SystemError })

const remove = (path: string): Effect.Effect<void> =>
  Effect.ignore(attempt(() => Fs.rmSync(path, { recursive: true, force: true })))

const folderOf = (poolId: string): string => join(PoolFolders.state(), `${poolId}.pool`)

// Linux allows 107 bytes and macOS 103. Beyond that, Node cuts the path short silently.
const MAX_PATH = 100

const withSocketPath = <A>(
  folder: string,
  name: string,
  use: (path: string) => Effect.Effect<A, SystemError>
): Effect.Effect<A, SystemError> =>
  Buffer.byteLength(join(folder, name)) <= MAX_PATH ? use(join(folder, name)) : Effect.acquireUseRelease(
    attempt(() => Fs.mkdtempSync("/tmp/bkpr-")),
    (short) => Effect.zipRight(attempt(() => Fs.symlinkSync(folder, join(short, "to"))), use(join(short, "to", name))),
    remove
  )

const hasCode = (...codes: ReadonlyArray<string>) => (error: SystemError): boolean => codes.includes(error.code ?? "")

const socketsOf = (folder: string): Effect.Effect<ReadonlyArray<string>, SystemError> =>
  Effect.catchIf(attempt(() => Fs.readdirSync(folder)), hasCode("ENOENT"), () => Effect.succeed([]))

const reach = (folder: string, name: string): Effect.Effect<Socket | undefined, SystemError> =>
  withSocketPath(folder, name, (path) =>
    Effect.async<Socket, SystemError>((resume) => {
      const socket: Socket = dial(path, () => resume(Effect.succeed(socket)))
      socket.on("error", (error) => resume(Effect.fail(error)))
    })).pipe(Effect.catchIf(hasCode("ECONNREFUSED", "ENOENT"), () => Effect.succeed(undefined)))

/** A connection to the pool, if its socket is there and answers. */
export const connect = (poolId: string): Effect.Effect<Socket | undefined, SystemError> =>
  Effect.flatMap(socketsOf(folderOf(poolId)), (names) =>
    Effect.reduce(names, undefined as Socket | undefined, (found, name) =>
      found ? Effect.succeed(found) : reach(folderOf(poolId), name)))

/** A folder is unfinished for a moment. One that is older than this is from a process that was killed. */
const ABANDONED_MILLIS = 60_000

const removeAbandoned = (state: string): Effect.Effect<void> => attempt(() => Fs.readdirSync(state)).pipe(
  Effect.map((names) => names.filter((name) => name.startsWith(PoolFolders.UNFINISHED))),
  Effect.flatMap(Effect.forEach((name) => {
    const path = join(state, name)
    const age = attempt(() => Math.abs(Date.now() - Fs.lstatSync(path).mtimeMs))
    return Effect.ignore(Effect.whenEffect(remove(path), Effect.map(age, (millis) => millis > ABANDONED_MILLIS)))
  })),
  Effect.ignore
)

/** False if another process is the pool. */
const install = (folder: string, name: string, server: Server): Effect.Effect<boolean, SystemError> =>
  Effect.gen(function* () {
    const state = dirname(folder)
    yield* attempt(() => Fs.mkdirSync(state, { recursive: true, mode: 0o700 }))
    yield* removeAbandoned(state)
    // Made owner-only, which guards the socket from its first moment.
    const prepared = yield* attempt(() => Fs.mkdtempSync(join(state, PoolFolders.UNFINISHED)))
    yield* Effect.addFinalizer(() => remove(prepared))
    yield* withSocketPath(prepared, name, (path) =>
      Effect.async<void, SystemError>((resume) => {
        server.on("error", (error) => resume(Effect.fail(error))).listen(path, () => resume(Effect.void))
      }))
    for (const other of yield* socketsOf(folder)) {
      const socket = yield* reach(folder, other)
      if (socket === undefined) yield* attempt(() => Fs.rmSync(join(folder, other), { force: true }))
      socket?.destroy()
    }
    return yield* attempt(() => Fs.renameSync(prepared, folder)).pipe(
      Effect.as(true),
      Effect.catchIf(hasCode("ENOTEMPTY", "EEXIST"), () => Effect.succeed(false))
    )
  }).pipe(Effect.scoped)

export interface Lock {
  /** Puts a new socket in place. False if another process is the pool. */
  readonly claim: Effect.Effect<boolean, SystemError>
  /** Whether this process has no socket in place: none was made, or it has been deleted. */
  readonly isMissing: Effect.Effect<boolean>
}

/** Whatever it has claimed is released with the scope. */
export const make = (poolId: string, createServer: () => Server): Effect.Effect<Lock, never, Scope.Scope> =>
  Effect.gen(function* () {
    // Once only: after `--user`, the default state folder is that user's, where no command would look.
    const folder = folderOf(poolId)
    let held: { readonly path: string, readonly server: Server } | undefined
    yield* Effect.addFinalizer(() =>
      held === undefined ? Effect.void : Effect.all([
        remove(held.path),
        Effect.ignore(attempt(() => Fs.rmdirSync(folder))),
        Effect.sync(() => held?.server.close())
      ]))
    return {
      claim: Effect.uninterruptible(Effect.suspend(() => {
        const name = `${randomBytes(6).toString("hex")}.sock`
        const server = createServer()
        return Effect.onExit(install(folder, name, server), (exit) => Effect.sync(() => {
          if (exit._tag === "Failure" || !exit.value) return server.close()
          held?.server.close()
          held = { path: join(folder, name), server }
        }))
      })),
      // A pool that has given up root may not look, and then assumes the best.
      isMissing: Effect.suspend(() => {
        const path = held?.path
        return path === undefined ? Effect.succeed(true) : Effect.match(attempt(() => Fs.lstatSync(path)), {
          onSuccess: () => false,
          onFailure: hasCode("ENOENT", "ENOTDIR")
        })
      })
    }
  })

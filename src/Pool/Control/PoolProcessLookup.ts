/**
 * Finds a pool's process where its control socket is missing. On Linux each pool holds a socket with no file, which
 * cannot be deleted and needs no disk. Anyone could reach that socket, so it answers nothing.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { createHash, randomBytes } from "node:crypto"
import { readdirSync, readFileSync, readlinkSync, statSync } from "node:fs"
import { createServer } from "node:net"
import { join } from "node:path"
import * as PoolFolders from "../Config/PoolFolders.js"

export const isSupported: boolean = process.platform === "linux"

export const daemonTitle = (poolId: string): string => `bkpr pool ${poolId}`

const prefixOf = (poolId: string): string =>
  `bkpr-${createHash("sha256").update(join(PoolFolders.state(), poolId)).digest("hex").slice(0, 32)}-`

/** Marks this process as the pool for as long as the scope. */
export const hold = (poolId: string): Effect.Effect<void, never, Scope.Scope> =>
  !isSupported ? Effect.void : Effect.acquireRelease(
    Effect.sync(() =>
      createServer((socket) => socket.destroy()).on("error", () => {}).unref()
        .listen({ path: `\0${prefixOf(poolId)}${randomBytes(6).toString("hex")}`, exclusive: true })),
    (server) => Effect.sync(() => server.close())
  )

/** A process may end, or be another user's, at any step. */
const orElse = <A>(read: () => A, otherwise: A): A => {
  try {
    return read()
  } catch {
    return otherwise
  }
}

const hasOpen = (pid: string, sockets: ReadonlyArray<string>): boolean =>
  sockets.length > 0 &&
  readdirSync(`/proc/${pid}/fd`).some((fd) => sockets.includes(orElse(() => readlinkSync(`/proc/${pid}/fd/${fd}`), "")))

/** A container on the host's network shows its sockets here, but its state folder is another. */
const sharesRoot = (pid: string): boolean => {
  const [ours, theirs] = [statSync("/"), statSync(`/proc/${pid}/root`)]
  return ours.dev === theirs.dev && ours.ino === theirs.ino
}

/** The pid of the pool, if it runs and this user may see it. */
export const find = (poolId: string): number | undefined => {
  const table = [...orElse(() => readFileSync("/proc/net/unix", "utf8"), "").matchAll(/^(?:\S+ +){6}(\d+) (.+)$/gm)]
  const boundTo = (prefix: string): Array<string> =>
    table.filter(([, , path]) => path!.startsWith(prefix)).map(([, inode]) => `socket:[${inode}]`)
  const markers = boundTo(`@${prefixOf(poolId)}`)
  // A daemon of an earlier release has no marker, but the table still shows where its control socket was made.
  const controls = boundTo(join(PoolFolders.state(), PoolFolders.UNFINISHED))
  if (markers.length + controls.length === 0) return undefined
  const isPool = (pid: string): boolean => {
    const isDaemon = readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0", 1)[0] === daemonTitle(poolId)
    return hasOpen(pid, isDaemon ? [...markers, ...controls] : markers) && sharesRoot(pid)
  }
  const pid = readdirSync("/proc").find((name) => /^\d+$/.test(name) && orElse(() => isPool(name), false))
  return pid === undefined ? undefined : Number(pid)
}

/** One that has ended and that nobody has reaped does not run. */
export const isRunning = (pid: number): boolean =>
  orElse(() => !/\) Z [^)]*$/.test(readFileSync(`/proc/${pid}/stat`, "utf8")), false)

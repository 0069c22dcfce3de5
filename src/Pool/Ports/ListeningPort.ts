/** One listening socket. Its connections come paused, so that they can go to another process unread. */
import * as Effect from "effect/Effect"
import { once } from "node:events"
import { lstatSync, rmSync } from "node:fs"
import * as Net from "node:net"
import { basename, dirname, join, resolve } from "node:path"
import { reason } from "../../Bus/Config/ConfigFile.js"
import { ListenError } from "../../Bus/ListenError.js"
import { real } from "../Deploy/ReleaseSymlinks.js"

export type Address = { readonly host: string, readonly port: number } | { readonly path: string }

export interface Port {
  /** `HOST:PORT` as bound, or the path. */
  readonly at: string
  close(): void
}

// Linux allows 107 bytes and macOS 103. Beyond that, Node cuts the path short silently.
const MAX_PATH = 103

const show = (address: Address): string =>
  "path" in address ? address.path : `${Net.isIPv6(address.host) ? `[${address.host}]` : address.host}:${address.port}`

/** With a socket's real path, where that fits: after a deploy, the same path through a link is another socket. */
export const located = (address: Address, cwd: string): Address => {
  if (!("path" in address) || address.path === "" || address.path.startsWith("\0")) return address
  const folder = real(dirname(resolve(cwd, address.path)))
  const path = folder && join(folder, basename(address.path))
  return path !== undefined && Buffer.byteLength(path) <= MAX_PATH ? { path } : address
}

/** A killed process leaves its socket's file behind. Any other file, and a socket that answers, stay. */
const removeStaleSocket = async (path: string): Promise<void> => {
  if (path === "" || Buffer.byteLength(path) > MAX_PATH)
    throw new RangeError(`a socket's path is 1 to ${MAX_PATH} bytes`)
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return
  const probe = Net.connect(path)
  await once(probe, "connect").catch(({ code }: NodeJS.ErrnoException) => code === "ECONNREFUSED" && rmSync(path))
  probe.destroy()
}

export const open = (address: Address, onSocket: (socket: Net.Socket) => void): Effect.Effect<Port, ListenError> =>
  Effect.tryPromise({
    try: async () => {
      if ("path" in address) await removeStaleSocket(address.path)
      // Running out of file descriptors is an error event, and passes.
      const server = Net.createServer({ pauseOnConnect: true }, onSocket).on("error", () => {})
      await once(server.listen({ ...address, backlog: 4096 }), "listening")
      const bound = server.address()!
      const at = typeof bound === "string" ? bound : show({ host: bound.address, port: bound.port })
      return { at, close: () => void server.close() }
    },
    catch: (cause) =>
      new ListenError({
        message: `Cannot listen on ${show(address)}: ${reason(cause)}`,
        code: (cause as NodeJS.ErrnoException).code ?? "EINVAL",
        cause
      })
  })

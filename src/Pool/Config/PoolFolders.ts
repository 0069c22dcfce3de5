/** Where a pool keeps its state, such as its control socket, and its logs. */
import { homedir } from "node:os"
import { isAbsolute, join, resolve } from "node:path"

/** Undefined for root, who uses the system's folders unless it asks otherwise. */
const personal = (): string | undefined => {
  const stated = process.env.XDG_STATE_HOME
  if (stated && isAbsolute(stated)) return join(stated, "beekeeper")
  if (process.getuid?.() === 0) return undefined
  // Not XDG_RUNTIME_DIR, which goes away at logout and which cron does not set.
  try {
    return join(homedir(), ".local/state/beekeeper")
  } catch {
    return "/.local/state/beekeeper"
  }
}

export const state = (): string => resolve(process.env.BEEKEEPER_STATE_DIR || (personal() ?? "/var/run/beekeeper"))

/** The prefix of a lock folder that a starting pool has not yet renamed into place. */
export const UNFINISHED = ".new-"

export const logs = (poolId: string): string => {
  const own = personal()
  return resolve(process.env.BEEKEEPER_LOG_DIR || (own ? join(own, "logs") : "/var/log/beekeeper"), poolId)
}

export const isFull = ({ code }: NodeJS.ErrnoException): boolean => code === "ENOSPC" || code === "EDQUOT"

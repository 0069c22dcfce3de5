/** Switches the process to the account of `--user` and `--group`. */
import * as Effect from "effect/Effect"
import { execFileSync } from "node:child_process"
import { lchownSync, mkdirSync } from "node:fs"
import { userInfo } from "node:os"
import { reason } from "../../Bus/Config/ConfigFile.js"
import * as PoolFolders from "../Config/PoolFolders.js"
import type { Account } from "../Config/StartOptions.js"
import { PoolError } from "../PoolError.js"

const idOrName = (text: string): string | number => /^\d+$/.test(text) ? Number(text) : text

/** Node can become a user by name, but cannot look one up. */
const lookUp = (flag: "-u" | "-g" | "-un", user: string): string | undefined => {
  try {
    return execFileSync("id", [flag, "--", user], { encoding: "utf8", stdio: "pipe" }).trim()
  } catch {
    return undefined
  }
}

// Node has had it since 0.9, and its types leave it out.
const posix = process as Required<NodeJS.Process> & { initgroups: (user: string, group: number) => void }

const chownLogDir = (logDir: string, uid: number): void => {
  try {
    mkdirSync(logDir, { recursive: true })
    lchownSync(logDir, uid, posix.getgid())
  } catch (error) {
    // A full disk costs log lines, which the pool reports.
    if (!PoolFolders.isFull(error as NodeJS.ErrnoException)) throw error
  }
}

const switchUser = ({ group, user }: Account, logDir: string | undefined): void => {
  const uid = user === undefined ? posix.getuid() : idOrName(lookUp("-u", user) ?? user)
  if (typeof uid === "string") throw new Error("there is no such user")
  const gid = group ?? lookUp("-g", user!)
  if (gid === undefined) throw new Error("that id has no group of its own; name one with --group")
  if (posix.getuid() !== 0 && uid !== posix.getuid()) throw new Error("only root can change the user")
  posix.setgid(idOrName(gid))
  if (uid === posix.getuid()) return

  const name = lookUp("-un", user!)
  if (name === undefined) posix.setgroups([])
  else posix.initgroups(name, posix.getgid())
  if (logDir !== undefined) chownLogDir(logDir, uid)
  posix.setuid(uid)
  const login = name ?? String(uid)
  Object.assign(process.env, { HOME: name === undefined ? "/" : userInfo().homedir, USER: login, LOGNAME: login })
}

/** Gives up root for good, after handing `logDir` to the user. */
export const become = (account: Account, logDir: string | undefined): Effect.Effect<void, PoolError> =>
  account.user === undefined && account.group === undefined ? Effect.void : Effect.try({
    try: () => switchUser(account, logDir),
    catch: (error) => {
      const who = [account.user && `user ${account.user}`, account.group && `group ${account.group}`].filter(Boolean)
      return new PoolError({ message: `Cannot run as ${who.join(" and ")}: ${reason(error)}` })
    }
  })

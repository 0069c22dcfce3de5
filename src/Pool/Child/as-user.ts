/** Drops root's privileges, and then runs a script, which may belong to another copy of this package. */
import * as Effect from "effect/Effect"
import { pathToFileURL } from "node:url"
import type { Account } from "../Config/StartOptions.js"
import * as DropPrivileges from "../Process/DropPrivileges.js"
import { report } from "./IpcChannel.js"

const [account, script] = JSON.parse(process.argv[2]!) as [Account, string]

Effect.runSync(Effect.match(DropPrivileges.become(account, undefined), {
  onSuccess: () => void import(pathToFileURL(script).href),
  onFailure: ({ message }) => report({ bkpr: "failed", error: message })
}))

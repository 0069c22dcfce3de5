/** Starts a pool in the background, and waits until it is ready or has failed. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { fork } from "node:child_process"
import { join } from "node:path"
import { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import type { StartOptions } from "../Config/StartOptions.js"
import type { PoolStatus } from "../Control/ControlProtocol.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import { PoolError } from "../PoolError.js"

/** The daemon's only message. A module that NODE_OPTIONS preloads may send others. */
export type StartOutcome =
  | { readonly bkpr: "Ready", readonly status: PoolStatus }
  | { readonly bkpr: "PoolError" | "ConfigFileError", readonly message: string }

const isOutcome = (sent: unknown): sent is StartOutcome =>
  Predicate.isRecord(sent) && (sent.bkpr === "Ready"
    ? Predicate.isRecord(sent.status)
    : (sent.bkpr === "PoolError" || sent.bkpr === "ConfigFileError") && Predicate.isString(sent.message))

/** Fails only once the daemon has gone. Interrupting it stops the daemon. */
export const start = (options: StartOptions): Effect.Effect<PoolStatus, PoolError | ConfigFileError> =>
  Effect.async((resume) => {
    const daemon = fork(join(InstalledPackages.root, "dist/Pool/daemon-main.js"), [JSON.stringify(options)], {
      execArgv: [],
      detached: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"]
    })
    let failure: PoolError | ConfigFileError | undefined
    let stderr = ""
    daemon.stderr?.setEncoding("utf8").on("data", (text: string) => stderr = (stderr + text).slice(-4000))
    daemon.on("error", ({ message }) => resume(new PoolError({ message: `Cannot start the daemon: ${message}` })))
    daemon.on("message", (outcome) => {
      if (!isOutcome(outcome)) return
      if (outcome.bkpr !== "Ready") {
        failure = new (outcome.bkpr === "PoolError" ? PoolError : ConfigFileError)({ message: outcome.message })
        return
      }
      daemon.stderr?.destroy()
      daemon.disconnect()
      daemon.unref()
      resume(Effect.succeed(outcome.status))
    })
    daemon.once("close", (code, signal) => {
      const message = `The pool ${options.poolId} ended before it was ready (${signal ?? `exit code ${code}`})\n${stderr}`
      resume(Effect.fail(failure ?? new PoolError({ message: message.trimEnd() })))
    })
    return Effect.sync(() => void daemon.kill("SIGTERM"))
  })

/** Starts a pool in the background, and waits to hear how its start went. */
import * as Effect from "effect/Effect"
import { fork } from "node:child_process"
import { join } from "node:path"
import { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import type { Status } from "./Control.js"
import * as Installation from "./Installation.js"
import type { Options } from "./Pool.js"
import { PoolError } from "./PoolError.js"

/** The daemon's only message. */
export type Outcome =
  | { readonly _tag: "Ready", readonly status: Status }
  | { readonly _tag: "PoolError" | "ConfigFileError", readonly message: string }

/** Fails only once the daemon has gone. Interrupting it stops the daemon. */
export const start = (options: Options): Effect.Effect<Status, PoolError | ConfigFileError> =>
  Effect.async((resume) => {
    const daemon = fork(join(Installation.root, "dist/Pool/daemon-main.js"), [JSON.stringify(options)], {
      execArgv: [],
      detached: true,
      stdio: ["ignore", "ignore", "pipe", "ipc"]
    })
    let failure: PoolError | ConfigFileError | undefined
    let stderr = ""
    daemon.stderr?.setEncoding("utf8").on("data", (text: string) => stderr = (stderr + text).slice(-4000))
    daemon.on("error", ({ message }) => resume(new PoolError({ message: `Cannot start the daemon: ${message}` })))
    daemon.once("message", (outcome: Outcome) => {
      if (outcome._tag !== "Ready") {
        failure = new (outcome._tag === "PoolError" ? PoolError : ConfigFileError)({ message: outcome.message })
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

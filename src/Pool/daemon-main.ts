/** The entry point of a pool in the background. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { appendFileSync } from "node:fs"
import { join } from "node:path"
import * as PoolFolders from "./Config/PoolFolders.js"
import type { StartOptions } from "./Config/StartOptions.js"
import { daemonTitle } from "./Control/PoolProcessLookup.js"
import { FILE_MODE } from "./Logs/BufferedLogWriter.js"
import * as Pool from "./Pool.js"
import type { StartOutcome } from "./Process/Daemon.js"

const options = JSON.parse(process.argv[2]!) as StartOptions
const crashLog = join(PoolFolders.logs(options.poolId), "pool.log")

const reportStart = (outcome: StartOutcome, then: () => void = () => {}): void => {
  if (process.connected) process.send!(outcome, then)
  else then()
}

process.title = daemonTitle(options.poolId)
// Nobody reads stderr after the start.
process.stderr.on("error", () => {})
process.on("uncaughtExceptionMonitor", (error) => {
  const line = `${new Date().toISOString()} The pool crashed: ${error.stack}\n`
  Effect.runSyncExit(Effect.try(() => appendFileSync(crashLog, line, { mode: FILE_MODE })))
})

const pool = Pool.run(options, { onReady: (status) => reportStart({ bkpr: "Ready", status }) })

Effect.runFork(pool).addObserver((exit) => {
  if (Exit.isSuccess(exit)) process.exit(0)
  const [error] = Cause.failures(exit.cause)
  const message = error?.message ?? Cause.pretty(exit.cause)
  reportStart({ bkpr: error?._tag ?? "PoolError", message }, () => process.exit(1))
})

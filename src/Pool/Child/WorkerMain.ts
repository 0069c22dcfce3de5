/** A worker process: it waits for its pool's message, runs the worker, and reports how it is doing. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as DroppedRequests from "../../Bus/internal/DroppedRequests.js"
import * as HeapTuning from "./HeapTuning.js"
import { receive, report } from "./IpcChannel.js"
import * as IpcProtocol from "./IpcProtocol.js"
import * as ModuleLoader from "./ModuleLoader.js"
import * as WorkerProgram from "./WorkerProgram.js"

HeapTuning.tuneCollector()

let reported = 0

/** Also with each heartbeat, since the process may yet be killed. */
const reportDropped = (): void => {
  if (DroppedRequests.total() > reported) report({ bkpr: "given up", total: reported = DroppedRequests.total() })
}

const MAX_ERROR = 4000

const failure = (cause: Cause.Cause<unknown>): IpcProtocol.Report => ({
  bkpr: "failed",
  error: WorkerProgram.explain(cause).slice(0, MAX_ERROR)
})

/** Without waiting for handles that the worker's code has left open. */
const reportAndExit = (last: IpcProtocol.Report): void => {
  const exit = (): never => process.exit(last.bkpr === "failed" ? 1 : 0)
  setTimeout(exit, 2000)
  reportDropped()
  report(last, () => process.stdout.write("", () => process.stderr.write("", exit)))
}

const serve = (start: IpcProtocol.Start): void => {
  if (start.version !== IpcProtocol.VERSION) {
    return reportAndExit({
      bkpr: "failed",
      error: "its effect-beekeeper does not fit the pool's; restart the pool with the project's bkpr"
    })
  }
  const fiber = Effect.runFork(WorkerProgram.run(
    start,
    Effect.sync(() => {
      process.on("uncaughtExceptionMonitor", (error) => {
        if (process.listenerCount("uncaughtException") > 0) return
        reportDropped()
        report(failure(Cause.die(error)))
      })
      report({ bkpr: "ready" })
    })
  ))
  fiber.addObserver((exit) =>
    reportAndExit(
      Exit.isSuccess(exit) || (isStopping && Cause.isInterruptedOnly(exit.cause))
        ? { bkpr: "stopped" }
        : failure(exit.cause)
    )
  )
  setInterval(() => {
    report({ bkpr: "beat", memory: process.memoryUsage.rss() })
    reportDropped()
  }, start.pulse)

  let isStopping = false
  const stop = (): void => {
    if (isStopping) return
    isStopping = true
    // A pool that has died cannot enforce the limit.
    setTimeout(() => process.exit(1), start.worker.grace_period * 1000 + IpcProtocol.CLEANUP_MILLIS + 1000)
    fiber.unsafeInterruptAsFork(fiber.id())
  }
  for (const event of ["SIGTERM", "SIGINT", "disconnect"]) process.on(event, stop)
}

// The pool may die first, and its pipes with it.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {})
// A spare process gets only this at first.
const prepare = (message: unknown): void => void (IpcProtocol.isPrepare(message) && ModuleLoader.prepareTypeScript())
process.on("message", prepare)
receive(IpcProtocol.isStart, (start) => (process.off("message", prepare), serve(start)))

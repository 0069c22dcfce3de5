/** One worker process, as a scoped resource: TERM, a grace period, KILL. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { type ChildProcess, fork } from "node:child_process"
import { randomBytes } from "node:crypto"
import { join } from "node:path"
import * as HeapTuning from "../Child/HeapTuning.js"
import * as IpcProtocol from "../Child/IpcProtocol.js"
import * as Release from "../Deploy/Release.js"
import type { WorkerLog } from "../Logs/LogOutput.js"
import type { SharedPorts } from "../Ports/SharedPorts.js"
import type { ProcessEnd, ProcessEvents } from "./Arbiter.js"
import * as ChildOutput from "./ChildOutput.js"
import * as DroppedRequestTotals from "./DroppedRequestTotals.js"

const seed = randomBytes(32).toString("hex")

/** Who else talks to each process over its IPC channel. */
export interface Observers {
  readonly ports: SharedPorts
  readonly onSpawn: (worker: string, child: ChildProcess) => void
}

export interface Launch extends Observers {
  readonly release: Release.Release
  readonly start: IpcProtocol.Start
  readonly log: WorkerLog
}

const running = new Set<number>()

/** Each worker leads a process group, so this ends what it has started too. */
const killGroup = (pid: number | undefined): void => {
  try {
    if (pid !== undefined && running.has(pid)) process.kill(-pid, "SIGKILL")
  } catch {
    // It has gone already.
  }
}

export const killAll = (): void => running.forEach(killGroup)

const launch = ({ release, start }: Launch): ChildProcess =>
  // The arguments are only for `ps`. Detached, a worker hears of Ctrl-C from the pool alone.
  fork(join(release.root, Release.ENTRY), [start.pool, start.worker.name], {
    cwd: release.cwd,
    env: {
      ...Release.environment(release),
      [IpcProtocol.SEED_VARIABLE]: start.source._tag === "BuiltIn" ? seed : undefined
    },
    execArgv: HeapTuning.flags(process.env.NODE_OPTIONS),
    detached: true,
    stdio: ["ignore", "pipe", "pipe", "ipc"]
  })

/** How long to wait for the last output of a process that has ended, if something else holds its pipes open. */
const LINGER = 2000

interface Observed {
  isReady: boolean
  silence: number
  givenUp: number
  /** Why it ends, if known before it does. The first reason stands. */
  ending?: ProcessEnd
}

const observe = (child: ChildProcess, options: Launch, reports: ProcessEvents, done: (ending: ProcessEnd) => void): Observed => {
  const { log, start } = options
  const seen: Observed = { isReady: false, silence: 0, givenUp: 0 }
  const { pid } = child
  let lastWords = ""
  const formatted = log.write
  const onStderr = (line: string): void => {
    log.stray("warning", pid, line)
    const isTelling = seen.isReady ? line.startsWith("FATAL ERROR") : !/node:internal|^Node\.js v/.test(line)
    if (isTelling) lastWords = `${lastWords}\n${line.slice(0, 300)}`.slice(-2000)
  }
  const output = [
    child.stdout && ChildOutput.read(child.stdout, { formatted, stray: (line) => log.stray("info", pid, line) }),
    child.stderr && ChildOutput.read(child.stderr, { formatted, stray: onStderr })
  ]
  child.on("message", (report) => {
    if (!IpcProtocol.isReport(report)) return
    seen.silence = 0
    if (report.bkpr === "beat") reports.memory(report.memory)
    else if (report.bkpr === "waiting" && !seen.isReady) child.send(start, () => {})
    else if (report.bkpr === "given up") seen.givenUp = report.total
    else if (report.bkpr === "failed") seen.ending ??= { _tag: "Failed", error: report.error }
    else if (report.bkpr === "stopped" && seen.isReady) seen.ending ??= { _tag: "Stopped" }
    else if (report.bkpr === "ready") {
      seen.isReady = true
      lastWords = ""
      reports.ready()
    }
  })
  child.on("error", ({ message }) => pid === undefined && done({ _tag: "Failed", error: message }))
  child.once("exit", (code, signal) => {
    killGroup(pid)
    running.delete(pid!)
    const finish = (): void => {
      clearTimeout(timer)
      child.stdout?.destroy()
      child.stderr?.destroy()
      const how = signal === null ? `it exited with code ${code}` : `it was killed by ${signal}`
      done(seen.ending ?? { _tag: "Failed", error: how + lastWords })
    }
    const timer = setTimeout(finish, LINGER)
    child.once("close", () => void Promise.all(output).then(finish))
  })
  return seen
}

/** The most milliseconds without a heartbeat before the log says so. */
const BLOCKED = 10_000

/** Why the process has to be killed, once it does. Time is counted in ticks, so a suspended host kills nobody. */
const watchdog = ({ pulse, worker }: IpcProtocol.Start, seen: Observed, name: string): Effect.Effect<string> =>
  Effect.gen(function* () {
    const warnAt = Math.min(BLOCKED, worker.hang_timeout * 500 || BLOCKED)
    for (let age = pulse; ; age += pulse) {
      yield* Effect.sleep(pulse)
      if (!seen.isReady) {
        if (age >= worker.boot_timeout * 1000)
          return `it was not ready within its boot_timeout of ${worker.boot_timeout} s`
        continue
      }
      const silence = seen.silence
      seen.silence += pulse
      if (worker.hang_timeout > 0 && silence > worker.hang_timeout * 1000)
        return `its event loop stood still for its hang_timeout of ${worker.hang_timeout} s`
      if (silence >= warnAt && silence - pulse < warnAt)
        yield* Effect.logWarning(`${name} has had its event loop blocked for ${warnAt / 1000} s`)
    }
  })

export const run = (options: Launch, reports: ProcessEvents): Effect.Effect<ProcessEnd> =>
  Effect.gen(function* () {
    const { start } = options
    const ended = yield* Deferred.make<ProcessEnd>()
    const acquire = Effect.try(() => {
      const child = launch(options)
      const seen = observe(child, options, reports, (ending) => Deferred.unsafeDone(ended, Effect.succeed(ending)))
      if (child.pid !== undefined) {
        running.add(child.pid)
        options.onSpawn(start.worker.name, child)
        options.ports.attach(start.worker.name, child, options.release.cwd)
        child.send(start, () => {})
      }
      reports.spawned(child.pid)
      return { child, seen, name: `Worker ${start.worker.name} (pid ${child.pid})` }
    })
    type Process = Effect.Effect.Success<typeof acquire>
    const stop = Effect.fnUntraced(function* ({ child, name, seen }: Process) {
      child.kill("SIGTERM")
      const limit = (seen.isReady ? start.worker.grace_period * 1000 : 0) + IpcProtocol.CLEANUP_MILLIS
      const ending = yield* Effect.interruptible(Effect.timeoutOption(Deferred.await(ended), limit)).pipe(
        // On a fiber of its own, since this one is being interrupted.
        Effect.forkDaemon,
        Effect.flatMap(Effect.fromFiber)
      )
      if (ending._tag === "None") {
        yield* Effect.logWarning(`${name} did not stop within ${limit / 1000} s; killing it`)
        killGroup(child.pid)
        yield* Deferred.await(ended)
      } else if (ending.value._tag === "Failed" && seen.isReady) {
        yield* Effect.logWarning(`${name} failed while it stopped: ${ending.value.error}`)
      }
    })
    const release = Effect.fnUntraced(function* (process: Process) {
      const { name, seen } = process
      const isRunning = !(yield* Deferred.isDone(ended))
      if (isRunning) yield* stop(process)
      const isKilled = isRunning && seen.isReady && seen.ending?._tag !== "Stopped"
      DroppedRequestTotals.add(seen.givenUp, isKilled)
      if (seen.givenUp > 0) yield* Effect.logWarning(`${name} has stopped, and ${DroppedRequestTotals.describe(seen.givenUp)}`)
    })
    const { child, name, seen } = yield* Effect.acquireRelease(acquire, release)
    yield* Effect.forkScoped(Effect.map(watchdog(start, seen, name), (error) => {
      seen.ending ??= { _tag: "Failed", error }
      killGroup(child.pid)
    }))
    return yield* Deferred.await(ended)
  }).pipe(
    Effect.scoped,
    Effect.catchAll(({ error }) => Effect.succeed<ProcessEnd>({ _tag: "Failed", error: String(error) }))
  )

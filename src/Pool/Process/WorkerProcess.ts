/** Forks one worker process and watches it. Interrupting it sends TERM, and KILL after the grace period. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { type ChildProcess, fork } from "node:child_process"
import { randomBytes } from "node:crypto"
import { statSync } from "node:fs"
import { join } from "node:path"
import { hasPreloads } from "../Child/FastImport.js"
import * as HeapTuning from "../Child/HeapTuning.js"
import * as IpcProtocol from "../Child/IpcProtocol.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import * as Release from "../Deploy/Release.js"
import type { WorkerLog } from "../Logs/LogOutput.js"
import type { SharedPorts } from "../Ports/SharedPorts.js"
import type { ProcessEnd, ProcessEvents } from "./Arbiter.js"
import * as ChildOutput from "./ChildOutput.js"
import * as DroppedRequestTotals from "./DroppedRequestTotals.js"
import type { Spare, SpareProcesses } from "./SpareProcesses.js"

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
  readonly spares: SpareProcesses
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
  // The arguments are only for `ps`. Detached, a worker gets no Ctrl-C from the terminal: the pool stops it.
  fork(Release.entryOf(release), [start.pool, start.worker.name], {
    cwd: release.cwd,
    env: {
      ...Release.environment(release),
      [IpcProtocol.SEED_VARIABLE]: start.source._tag === "BuiltIn" ? seed : undefined
    },
    execArgv: HeapTuning.flags(release.source._tag === "BuiltIn", process.env.NODE_OPTIONS),
    detached: true,
    stdio: ["ignore", "pipe", "pipe", "ipc"]
  })

/** It has the times at which this package and `effect` were installed, since a spare has loaded them. */
const keyOf = ({ release, start }: Launch): string => {
  const entry = Release.entryOf(release)
  const installedAt = [entry, join(InstalledPackages.installed("effect", release.root) ?? "", "package.json")]
    .map((file) => statSync(file, { throwIfNoEntry: false })?.ctimeMs)
  return JSON.stringify([entry, installedAt, start.worker.name, release.cwd, release.configDir])
}

/** A built-in worker starts soon enough without one. A preloaded module would have run before the save. */
export const spareFor = (options: Launch): Spare | undefined => {
  const { source } = options.release
  return source._tag === "BuiltIn" || hasPreloads ? undefined : {
    key: keyOf(options),
    fork: () => {
      const child = launch(options)
      if (source._tag === "File" && IpcProtocol.isTypeScript(source.path)) child.send(IpcProtocol.PREPARE, () => {})
      return child
    }
  }
}

/** How long to wait for the last output of a process that has ended, if something else holds its pipes open. */
const LAST_OUTPUT_MILLIS = 2000

interface ProcessState {
  isReady: boolean
  silentMillis: number
  dropped: number
  /** Why it ends, if known before it does. The first reason stands. */
  end?: ProcessEnd
}

const observe = (
  child: ChildProcess,
  { log, start }: Launch,
  events: ProcessEvents,
  done: (end: ProcessEnd) => void
): ProcessState => {
  const state: ProcessState = { isReady: false, silentMillis: 0, dropped: 0 }
  const { pid } = child
  let stderrTail = ""
  const formatted = log.write
  const onStderr = (line: string): void => {
    log.stray("warning", pid, line)
    const isRelevant = state.isReady ? line.startsWith("FATAL ERROR") : !/node:internal|^Node\.js v/.test(line)
    if (isRelevant) stderrTail = `${stderrTail}\n${line.slice(0, 300)}`.slice(-2000)
  }
  const output = [
    child.stdout && ChildOutput.read(child.stdout, { formatted, stray: (line) => log.stray("info", pid, line) }),
    child.stderr && ChildOutput.read(child.stderr, { formatted, stray: onStderr })
  ]
  child.on("message", (report) => {
    if (!IpcProtocol.isReport(report)) return
    state.silentMillis = 0
    if (report.bkpr === "beat") events.memory(report.memory)
    else if (report.bkpr === "waiting" && !state.isReady) child.send(start, () => {})
    else if (report.bkpr === "given up") state.dropped = report.total
    else if (report.bkpr === "failed") state.end ??= { _tag: "Failed", error: report.error }
    else if (report.bkpr === "stopped" && state.isReady) state.end ??= { _tag: "Stopped" }
    else if (report.bkpr === "ready") {
      state.isReady = true
      stderrTail = ""
      events.ready()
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
      done(state.end ?? { _tag: "Failed", error: how + stderrTail })
    }
    const timer = setTimeout(finish, LAST_OUTPUT_MILLIS)
    child.once("close", () => void Promise.all(output).then(finish))
  })
  return state
}

/** The longest time without a heartbeat before a warning is logged. */
const BLOCKED_MILLIS = 10_000

/** Succeeds with the reason once the process must be killed. It counts ticks, so suspending the host kills nothing. */
const watchdog = ({ pulse, worker }: IpcProtocol.Start, state: ProcessState, name: string): Effect.Effect<string> =>
  Effect.gen(function* () {
    const warnAt = Math.min(BLOCKED_MILLIS, worker.hang_timeout * 500 || BLOCKED_MILLIS)
    for (let age = pulse; ; age += pulse) {
      yield* Effect.sleep(pulse)
      if (!state.isReady) {
        if (age >= worker.boot_timeout * 1000)
          return `it was not ready within its boot_timeout of ${worker.boot_timeout} s`
        continue
      }
      const silentMillis = state.silentMillis
      state.silentMillis += pulse
      if (worker.hang_timeout > 0 && silentMillis > worker.hang_timeout * 1000)
        return `its event loop stood still for its hang_timeout of ${worker.hang_timeout} s`
      if (silentMillis >= warnAt && silentMillis - pulse < warnAt)
        yield* Effect.logWarning(`${name} has had its event loop blocked for ${warnAt / 1000} s`)
    }
  })

export const run = (options: Launch, events: ProcessEvents): Effect.Effect<ProcessEnd> =>
  Effect.gen(function* () {
    const { start } = options
    const ended = yield* Deferred.make<ProcessEnd>()
    const acquire = Effect.try(() => {
      const child = options.spares.take(keyOf(options)) ?? launch(options)
      const state = observe(child, options, events, (end) => Deferred.unsafeDone(ended, Effect.succeed(end)))
      if (child.pid !== undefined) {
        running.add(child.pid)
        options.onSpawn(start.worker.name, child)
        options.ports.attach(start.worker.name, child, options.release.cwd)
        child.send(start, () => {})
      }
      events.spawned(child.pid)
      return { child, state, name: `Worker ${start.worker.name} (pid ${child.pid})` }
    })
    type Process = Effect.Effect.Success<typeof acquire>
    const stop = Effect.fnUntraced(function* ({ child, name, state }: Process) {
      child.kill("SIGTERM")
      const limit = (state.isReady ? start.worker.grace_period * 1000 : 0) + IpcProtocol.CLEANUP_MILLIS
      const end = yield* Effect.interruptible(Effect.timeoutOption(Deferred.await(ended), limit)).pipe(
        // On a fiber of its own, since this one is being interrupted.
        Effect.forkDaemon,
        Effect.flatMap(Effect.fromFiber)
      )
      if (end._tag === "None") {
        yield* Effect.logWarning(`${name} did not stop within ${limit / 1000} s; killing it`)
        killGroup(child.pid)
        yield* Deferred.await(ended)
      } else if (end.value._tag === "Failed" && state.isReady) {
        yield* Effect.logWarning(`${name} failed while it stopped: ${end.value.error}`)
      }
    })
    const release = Effect.fnUntraced(function* (process: Process) {
      const { name, state } = process
      const isRunning = !(yield* Deferred.isDone(ended))
      if (isRunning) yield* stop(process)
      const isKilled = isRunning && state.isReady && state.end?._tag !== "Stopped"
      DroppedRequestTotals.add(state.dropped, isKilled)
      if (state.dropped > 0)
        yield* Effect.logWarning(`${name} has stopped, and ${DroppedRequestTotals.describe(state.dropped)}`)
    })
    const { child, name, state } = yield* Effect.acquireRelease(acquire, release)
    yield* Effect.forkScoped(Effect.map(watchdog(start, state, name), (error) => {
      state.end ??= { _tag: "Failed", error }
      killGroup(child.pid)
    }))
    return yield* Deferred.await(ended)
  }).pipe(
    Effect.scoped,
    Effect.catchAll(({ error }) => Effect.succeed<ProcessEnd>({ _tag: "Failed", error: String(error) }))
  )

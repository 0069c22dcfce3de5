// Child processes that end with their scope, and what Linux says of them.
import { Effect, Schedule, type Scope } from "effect"
import { type ChildProcess, spawn, type SpawnOptions } from "node:child_process"
import { once } from "node:events"
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"

export const pathOf = (relative: string): string => fileURLToPath(new URL(`../../${relative}`, import.meta.url))

export const tempDir: Effect.Effect<string, never, Scope.Scope> = Effect.acquireRelease(
  Effect.sync(() => mkdtempSync(join(tmpdir(), "bkpr-"))),
  (folder) => Effect.sync(() => rmSync(folder, { recursive: true, force: true }))
)

export interface Running {
  readonly child: ChildProcess
  readonly pid: number
  /** The end of what it has printed. */
  output(): string
  /** Dies with that output once the process has ended. */
  readonly died: Effect.Effect<never>
  stop(signal: NodeJS.Signals): Effect.Effect<void>
  waitFor(pattern: RegExp): Effect.Effect<void>
}

export const start = (
  command: string,
  args: ReadonlyArray<string>,
  options: SpawnOptions = {}
): Effect.Effect<Running, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.sync(() => {
      const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin`, ...options.env }
      const child = spawn(command, args, { stdio: "pipe", ...options, env })
      let output = ""
      for (const stream of [child.stdout, child.stderr])
        stream?.on("data", (chunk) => output = (output + chunk).slice(-20_000))
      const exited = once(child, "exit").catch((error: Error) =>
        output += `${error.message}: is ${command} installed?`
      )
      const ended = Effect.asVoid(Effect.promise(() => exited))
      const died = Effect.flatMap(ended, () => Effect.dieMessage(`${[command, ...args].join(" ")} ended:\n${output}`))
      return {
        child,
        pid: child.pid!,
        output: () => output,
        died,
        stop: (signal: NodeJS.Signals) => Effect.suspend(() => (child.kill(signal), ended)),
        waitFor: (pattern: RegExp) =>
          Effect.repeat(Effect.void, { until: () => pattern.test(output), schedule: Schedule.spaced(5) }).pipe(
            Effect.raceFirst(died),
            Effect.timeoutFail({
              duration: "60 seconds",
              onTimeout: () => new Error(`Never printed ${pattern}:\n${output}`)
            }),
            Effect.orDie,
            Effect.asVoid
          )
      }
    }),
    ({ stop }) => stop("SIGTERM")
  )

export interface Agent extends Running {
  ask<Reply>(command: object): Effect.Effect<Reply>
}

/** A Node script that says "ready" over IPC, and answers each command with one message. */
export const agent = (
  script: string,
  args: ReadonlyArray<string>,
  prefix: ReadonlyArray<string> = []
): Effect.Effect<Agent, never, Scope.Scope> =>
  Effect.gen(function* () {
    const [command, ...rest] = [...prefix, process.execPath, pathOf(script), ...args]
    const running = yield* start(command!, rest, { stdio: ["ignore", "pipe", "pipe", "ipc"] })
    const next = <Reply>(first: () => void): Effect.Effect<Reply> =>
      Effect.raceFirst(
        Effect.async<Reply>((resume) => {
          running.child.once("message", (reply) => resume(Effect.succeed(reply as Reply)))
          first()
        }),
        running.died
      )
    yield* next(() => {})
    return { ...running, ask: (message) => next(() => running.child.send(message)) }
  })

/** Over all its threads. */
export const cpuMicros = (pid: number): number =>
  readdirSync(`/proc/${pid}/task`)
    .reduce((sum, task) => sum + parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, "utf8")) / 1000, 0)

export const residentMiB = (pid: number): number =>
  Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))![1]) / 1024

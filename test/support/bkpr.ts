/** Runs the built `bkpr` in a throwaway project, with state and logs of its own. Needs `npm run build`. */
import { Effect } from "effect"
import { spawn } from "node:child_process"
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { fileURLToPath } from "node:url"
import { eventually, tempDir } from "./basics.js"

export const ROOT = fileURLToPath(new URL("../..", import.meta.url))

/** By path. What is neither text nor bytes is written as JSON. */
export type Files = Record<string, string | Uint8Array | object>

export const writeFiles = (folder: string, files: Files) => {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    const isRaw = typeof content === "string" || content instanceof Uint8Array
    writeFileSync(join(folder, name), isRaw ? content : JSON.stringify(content, null, 2))
  }
}

/** A temporary folder that holds `files`. */
export const folderWith = (files: Files) => Effect.tap(tempDir, (folder) => writeFiles(folder, files))

/** Whether a process runs. An orphan that nobody has reaped does not. */
export const isAlive = (pid: number) => {
  try {
    process.kill(pid, 0)
    return !existsSync("/proc/self") || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"))
  } catch {
    return false
  }
}

export interface SpawnOptions {
  env?: Record<string, string | undefined>
  /** A file descriptor, in place of a pipe. */
  stdout?: number
  cwd?: string
  /** Another copy of dist/bin.js. */
  bin?: string
}

/**
 * An ES module project with `effect` and this package installed. Config files go in its "config/" folder.
 * Whatever `start` and `daemon` leave running ends with the scope.
 */
export const project = (files: Files = {}) =>
  Effect.gen(function* () {
    const folder = yield* folderWith({ "package.json": { type: "module" }, ...files })
    for (const name of ["node_modules", "config"]) mkdirSync(join(folder, name), { recursive: true })
    symlinkSync(ROOT, join(folder, "node_modules/effect-beekeeper"))
    symlinkSync(join(ROOT, "node_modules/effect"), join(folder, "node_modules/effect"))
    const env = {
      ...process.env,
      NODE_OPTIONS: undefined,
      BEEKEEPER_CONFIG_DIR: join(folder, "config"),
      BEEKEEPER_STATE_DIR: undefined,
      BEEKEEPER_LOG_DIR: undefined,
      XDG_CONFIG_HOME: join(folder, ".config"),
      XDG_STATE_HOME: join(folder, ".state")
    }

    /** Starts a command in a process group of its own, as a shell would, and does not wait for it. */
    const start = (args: Array<string>, options: SpawnOptions = {}) =>
      Effect.acquireRelease(
        Effect.sync(() => {
          const child = spawn(process.execPath, [options.bin ?? join(ROOT, "dist/bin.js"), ...args], {
            cwd: options.cwd ?? folder,
            env: { ...env, ...options.env },
            detached: true,
            stdio: ["pipe", options.stdout ?? "pipe", "pipe"]
          })
          const output = { stdout: "", stderr: "" }
          child.stdout?.setEncoding("utf8").on("data", (text) => output.stdout += text)
          child.stderr!.setEncoding("utf8").on("data", (text) => output.stderr += text)
          const closed = new Promise<number | null>((resolve) => child.once("close", resolve))
          return {
            child,
            pid: child.pid!,
            output,
            kill: (signal: NodeJS.Signals) => Effect.sync(() => void child.kill(signal)),
            /** What a terminal does. */
            ctrlC: Effect.sync(() => void process.kill(-child.pid!, "SIGINT")),
            /** The first match in what it printed. */
            waitFor: (pattern: RegExp) =>
              eventually(() => {
                const text = output.stdout + output.stderr
                const match = pattern.exec(text)
                if (match === null) throw new Error(`Never printed ${pattern}:\n${text}`)
                return match
              }),
            exit: Effect.promise(() => closed.then((code) => ({ code, ...output })))
          }
        }),
        ({ exit, kill }) =>
          kill("SIGTERM").pipe(
            Effect.zipRight(Effect.interruptible(Effect.timeout(exit, "10 seconds"))),
            Effect.orElse(() => Effect.zipRight(kill("SIGKILL"), exit))
          )
      )

    /** Runs a command to its end. */
    const run = (args: Array<string>, options?: SpawnOptions) =>
      Effect.scoped(Effect.flatMap(start(args, options), ({ child, exit }) => (child.stdin!.end(), exit)))

    return {
      folder,
      env,
      start,
      run,
      write: (files: Files) => Effect.sync(() => writeFiles(folder, files)),
      /** `bkpr start --foreground`, once its workers are ready. */
      pool: (args: Array<string> = [], options?: SpawnOptions) =>
        Effect.tap(start(["start", "--foreground", ...args], options), ({ waitFor }) => waitFor(/Pool \S+ is ready/)),
      /** The outcome of `bkpr start`. */
      daemon: (poolId: string, args: Array<string> = [], options?: SpawnOptions) =>
        Effect.acquireRelease(
          run(["start", "--pool", poolId, ...args], options),
          ({ code }) => code === 0 ? run(["stop", "--pool", poolId], options) : Effect.void
        ),
      logFile: (poolId: string, name: string) => join(folder, ".state/beekeeper/logs", poolId, `${name}.log`)
    }
  })

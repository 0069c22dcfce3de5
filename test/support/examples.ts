/** Runs the examples by the very commands of their READMEs. */
import { Effect } from "effect"
import { spawn } from "node:child_process"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { tempDir } from "./basics.js"
import { ROOT } from "./bkpr.js"

/** The lines of its `sh` blocks. `count` is how many the test runs, so that a new one cannot go untested. */
export const commandsOf = (example: string, count = 1) => {
  const readme = readFileSync(join(ROOT, "examples", example, "README.md"), "utf8")
  const lines = [...readme.matchAll(/^```sh\n(.*?)\n```/gms)].flatMap(([, block]) => block.split("\n"))
  if (lines.length !== count) throw new Error(`The README of ${example} has ${lines.length} commands, not ${count}`)
  return lines
}

/** Starts a command in the project's folder. The end of the scope is a Ctrl-C. */
export const launch = (command: string, more: Record<string, string> = {}) =>
  Effect.gen(function* () {
    const env = {
      ...process.env,
      npm_config_loglevel: "silent",
      npm_config_update_notifier: "false",
      OTEL_EXPORTER_OTLP_ENDPOINT: undefined,
      BEEKEEPER_STATE_DIR: yield* tempDir,
      ...more
    }
    const child = spawn(`exec ${command}`, { cwd: ROOT, env, shell: true, detached: true })
    const output = { stdout: "", stderr: "" }
    for (const name of ["stdout", "stderr"]) child[name].setEncoding("utf8").on("data", (text) => output[name] += text)
    const closed = new Promise((resolve) => child.once("close", resolve))
    const ctrlC = Effect.ignore(Effect.try(() => child.exitCode ?? process.kill(-child.pid, "SIGINT")))
    yield* Effect.addFinalizer(() => Effect.zipRight(ctrlC, Effect.promise(() => closed)))
    const ended = (code) => Effect.dieMessage(`${command} ended with ${code}:\n${output.stdout}${output.stderr}`)
    return {
      /** What it printed, once it has exited with 0. */
      success: Effect.flatMap(
        Effect.promise(() => closed),
        (code) => code === 0 ? Effect.succeed(output) : ended(code)
      ),
      /** The first match on its stdout. */
      printed: (pattern: RegExp) =>
        Effect.async<string>((resume) => {
          const look = () => pattern.test(output.stdout) && resume(Effect.succeed(pattern.exec(output.stdout)[0]))
          child.stdout.on("data", look)
          look()
          void closed.then((code) => resume(ended(code)))
        })
    }
  })

export const outputOf = (...args: Parameters<typeof launch>) =>
  Effect.scoped(Effect.flatMap(launch(...args), ({ success }) => success))

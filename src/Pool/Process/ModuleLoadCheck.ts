/** Loads a worker's module as its pool would, in a process of its own, without building its layer. */
import * as Effect from "effect/Effect"
import { fork } from "node:child_process"
import { join } from "node:path"
import type { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import * as IpcProtocol from "../Child/IpcProtocol.js"
import type { PoolConfig, WorkerSpec } from "../Config/PoolConfig.js"
import type { Account } from "../Config/StartOptions.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import * as Release from "../Deploy/Release.js"
import { PoolError } from "../PoolError.js"

const MAX_OUTPUT = 2000

const scriptOf = ({ root }: Release.Release, { group, user }: Account): readonly [string, Array<string>] => {
  const trial = join(root, "dist/Pool/Child/trial.js")
  return user === undefined && group === undefined
    ? [trial, []]
    : [join(InstalledPackages.root, "dist/Pool/Child/as-user.js"), [JSON.stringify([{ user, group }, trial])]]
}

const load = (release: Release.Release, worker: WorkerSpec, account: Account): Effect.Effect<void, PoolError> =>
  Effect.async<void, PoolError>((resume) => {
    const child = fork(...scriptOf(release, account), {
      cwd: release.cwd,
      env: Release.environment(release),
      execArgv: [],
      stdio: ["ignore", "ignore", "pipe", "ipc"]
    })
    const end = (message: string | undefined): void => {
      child.kill("SIGKILL")
      resume(message === undefined ? Effect.void : Effect.fail(new PoolError({ message })))
    }
    const request: IpcProtocol.ModuleRequest = { configDir: release.configDir, source: release.source, worker }
    const sendRequest = (): void => void child.send(request, () => {})
    let output = ""
    child.stderr?.setEncoding("utf8").on("data", (text: string) => output = (output + text).slice(0, MAX_OUTPUT))
    child.on("message", (report) => {
      if (!IpcProtocol.isReport(report)) return
      if (report.bkpr === "waiting") sendRequest()
      else if (report.bkpr === "ready") end(undefined)
      else if (report.bkpr === "failed") end(report.error)
    })
    child.on("error", ({ message }) => end(message))
    child.on("close", (code) => {
      const relevant = output.split("\n").filter((line) => line.trim() !== "" && !/node:internal|^Node\.js v/.test(line))
      end(relevant.join("\n") || `its process exited with code ${code}`)
    })
    sendRequest()
    return Effect.sync(() => child.kill("SIGKILL"))
  })

export const tryModule = (
  config: PoolConfig,
  worker: WorkerSpec,
  origin: Release.Origin = Release.originOf(config, config.folder),
  account: Account = {}
): Effect.Effect<void, ConfigFileError | PoolError> =>
  Release.locate(config, worker, origin).pipe(
    Effect.flatMap((release) => load(release, worker, account)),
    Effect.timeoutFail({
      duration: worker.boot_timeout * 1000,
      onTimeout: () => new PoolError({ message: `it did not load within its boot_timeout of ${worker.boot_timeout} s` })
    })
  )

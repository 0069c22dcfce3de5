/** Loads a worker's module as its pool would, in a process of its own, without building its layer. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import { fork } from "node:child_process"
import { join } from "node:path"
import type { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import * as BuiltIns from "./BuiltIns.js"
import type { Wanted } from "./Child/Module.js"
import * as Installation from "./Installation.js"
import type { PoolConfig, WorkerSpec } from "./PoolConfig.js"
import { PoolError } from "./PoolError.js"
import * as Recipes from "./Recipes.js"

const MAX_OUTPUT = 2000

export const tryModule = (
  { folder }: PoolConfig,
  worker: WorkerSpec
): Effect.Effect<void, ConfigFileError | PoolError> =>
  Effect.flatMap(Recipes.sourceOf(folder, worker, BuiltIns.all), (source) =>
    Effect.async<void, PoolError>((resume) => {
      const child = fork(join(Installation.root, "dist/Pool/Child/trial.js"), {
        env: { ...process.env, BEEKEEPER_CONFIG_DIR: folder },
        execArgv: [],
        stdio: ["ignore", "ignore", "pipe", "ipc"]
      })
      const end = (message: string | undefined): void => {
        child.kill("SIGKILL")
        resume(message === undefined ? Effect.void : Effect.fail(new PoolError({ message })))
      }
      let output = ""
      child.stderr!.setEncoding("utf8").on("data", (text: string) => output = (output + text).slice(0, MAX_OUTPUT))
      child.on(
        "message",
        (report) => Predicate.hasProperty(report, "bkpr") && end("error" in report ? String(report.error) : undefined)
      )
      child.on("error", ({ message }) => end(message))
      child.on("close", (code) => {
        const telling = output.split("\n").filter((line) =>
          line.trim() !== "" && !/node:internal|^Node\.js v/.test(line)
        )
        end(telling.join("\n") || `its process exited with code ${code}`)
      })
      child.send({ configDir: folder, source, worker } satisfies Wanted, () => {})
      return Effect.sync(() => child.kill("SIGKILL"))
    })).pipe(Effect.timeoutFail({
      duration: worker.boot_timeout * 1000,
      onTimeout: () => new PoolError({ message: `it did not load within its boot_timeout of ${worker.boot_timeout} s` })
    }))

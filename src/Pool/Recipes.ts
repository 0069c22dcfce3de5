/** From a pool's config to what its arbiter runs. */
import * as Effect from "effect/Effect"
import { existsSync, realpathSync, statSync } from "node:fs"
import { dirname, join, resolve } from "node:path"
import { ConfigFileError } from "../Bus/Config/ConfigFileError.js"
import type { Recipe } from "./Arbiter.js"
import * as BuiltIns from "./BuiltIns.js"
import * as Protocol from "./Child/Protocol.js"
import * as ChildProcess from "./ChildProcess.js"
import * as Installation from "./Installation.js"
import type { Output } from "./Output.js"
import type { PoolConfig, WorkerSpec } from "./PoolConfig.js"
import type { PoolError } from "./PoolError.js"

const ENTRY = "dist/Pool/Child/main.js"

const realFile = (path: string): string | undefined => {
  try {
    return statSync(path).isFile() ? realpathSync(path) : undefined
  } catch {
    return undefined
  }
}

/** Links are followed now, so that a respawn runs the release that was loaded, and not one half deployed. */
export const sourceOf = (folder: string, worker: WorkerSpec, builtIns: ReadonlyArray<BuiltIns.BuiltIn>): Effect.Effect<
  Protocol.Source,
  ConfigFileError
> =>
  Effect.suspend(() => {
    const name = worker.module ?? worker.name
    if (BuiltIns.find(builtIns, name)) return Effect.succeed<Protocol.Source>({ _tag: "BuiltIn" })
    const path = ["", ".ts", ".js"].map((extension) => realFile(resolve(folder, name + extension))).find(Boolean)
    if (path !== undefined) return Effect.succeed({ _tag: "File", path })
    const isPerl = name.includes("::")
    if (!isPerl && !/^[./]|^[^/]*\.[cm]?[jt]sx?$|\.ts$/.test(name)) return Effect.succeed({ _tag: "Package", name })
    const file = join(folder, "pool.config.json")
    const problem = isPerl
      ? "is no built-in worker; give it a \"module\" with the path of its .ts or .js file"
      : `has no file ${resolve(folder, name)} (a path is relative to the config file)`
    return new ConfigFileError({ file, message: `${file}: the worker "${worker.name}" ${problem}` })
  })

/** The copy of this package that the worker's module imports, so that its process holds only that one. */
const entryFor = (folder: string, source: Protocol.Source): string => {
  const from = source._tag === "File" ? dirname(source.path) : realpathSync(folder)
  const theirs = Installation.installed(Installation.NAME, from)
  return join(theirs !== undefined && existsSync(join(theirs, ENTRY)) ? theirs : Installation.root, ENTRY)
}

/** `--debug` and `debug` lower the level, unless the config asks for a lower one still. */
export const withDebug = <A extends Pick<WorkerSpec, "debug" | "log_level">>(settings: A, flag: boolean): A => {
  const debug = flag || settings.debug
  const stated = flag && settings.log_level !== "trace" ? undefined : settings.log_level
  return { ...settings, debug, log_level: stated ?? (debug ? "debug" : "info") }
}

export interface Options {
  readonly debug: boolean
  readonly output: Output
  readonly builtIns: ReadonlyArray<BuiltIns.BuiltIn>
}

/** The workers that get processes of their own. */
export const children = ({ pool }: PoolConfig, builtIns: ReadonlyArray<BuiltIns.BuiltIn>): ReadonlyArray<WorkerSpec> =>
  pool.workers.filter(({ module, name, worker_count }) =>
    worker_count > 0 && BuiltIns.find(builtIns, module ?? name)?.runs !== "pool")

export const make = (config: PoolConfig, { builtIns, debug, output }: Options): Effect.Effect<
  ReadonlyArray<Recipe>,
  ConfigFileError | PoolError
> =>
  Effect.forEach(children(config, builtIns), Effect.fnUntraced(function* (worker) {
    const source = yield* sourceOf(config.folder, worker, builtIns)
    const launch: ChildProcess.Launch = {
      entry: entryFor(config.folder, source),
      log: yield* output.worker(worker),
      start: {
        version: Protocol.VERSION,
        pool: config.pool.pool_id,
        configDir: config.folder,
        worker: withDebug(worker, debug),
        source,
        bus: Protocol.exposeBus(config.bus),
        format: output.format,
        pulse: Math.max(50, Math.min(1000, worker.hang_timeout * 250 || 1000))
      }
    }
    return {
      name: worker.name,
      count: worker.worker_count,
      maxMemory: worker.max_memory * 2 ** 20,
      run: (reports) => ChildProcess.run(launch, reports)
    } satisfies Recipe
  }))

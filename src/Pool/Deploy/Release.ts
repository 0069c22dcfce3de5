/** Which files a worker runs on. Links are followed at each load, so that a process has them from one release. */
import * as Effect from "effect/Effect"
import { existsSync, statSync } from "node:fs"
import { dirname, isAbsolute, join, resolve } from "node:path"
import { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import type * as IpcProtocol from "../Child/IpcProtocol.js"
import { builtInOf, moduleOf, type PoolConfig, type WorkerSpec } from "../Config/PoolConfig.js"
import * as InstalledPackages from "./InstalledPackages.js"
import { real, workingFolder } from "./ReleaseSymlinks.js"

/** Where a pool was started, in paths that still go through their links. */
export interface Origin {
  readonly workDir: string
  /** Absolute, or relative to `workDir`. */
  readonly configDir: string
  readonly launcher: string | undefined
}

/** `configDir` is as it was given. */
export const originOf = ({ folder, pool }: PoolConfig, configDir: string, launcher?: string): Origin => {
  // What is relative to the working folder goes wherever that goes.
  const code = [".", ...pool.workers.map(moduleOf)]
    .filter((path) => isAbsolute(path) || isAbsolute(configDir))
    .map((path) => resolve(folder, path))
  return { workDir: workingFolder({ cwd: process.cwd(), pwd: process.env.PWD, code, launcher }), configDir, launcher }
}

export const configFolder = ({ configDir, workDir }: Origin): string => resolve(real(workDir) ?? workDir, configDir)

/** The real paths that a process starts from. */
export interface Release {
  readonly cwd: string
  readonly configDir: string
  readonly source: IpcProtocol.Source
  /** The copy of this package that the module imports, so that the process holds only that one. */
  readonly root: string
}

const ENTRY = "dist/Pool/Child/main.js"

/** The same program as a bundle, with a copy of `effect` that no user's module could share. */
const BUILT_IN_ENTRY = "dist/Pool/Child/built-in.js"

/** The script that a worker's process runs. An earlier release has no bundle. */
export const entryOf = ({ root, source }: Release): string =>
  join(root, source._tag === "BuiltIn" && existsSync(join(root, BUILT_IN_ENTRY)) ? BUILT_IN_ENTRY : ENTRY)

const isUsable = (root: string | undefined): boolean => root !== undefined && existsSync(join(root, ENTRY))

const realFile = (path: string): string | undefined => {
  const found = real(path)
  return found !== undefined && statSync(found, { throwIfNoEntry: false })?.isFile() ? found : undefined
}

const packageSource = (folder: string, name: string): IpcProtocol.Source => {
  const home = InstalledPackages.above(folder, join("node_modules", /^(@[^/]*\/)?[^/]*/.exec(name)![0]))
  return { _tag: "Package", name, from: home && real(home) }
}

export const sourceOf = (folder: string, worker: WorkerSpec): Effect.Effect<IpcProtocol.Source, ConfigFileError> =>
  Effect.suspend(() => {
    const name = moduleOf(worker)
    if (builtInOf(worker)) return Effect.succeed<IpcProtocol.Source>({ _tag: "BuiltIn" })
    const path = ["", ".ts", ".js"].map((extension) => realFile(resolve(folder, name + extension))).find(Boolean)
    if (path !== undefined) return Effect.succeed({ _tag: "File", path })
    const isPerl = name.includes("::")
    if (!isPerl && !/^[./]|^[^/]*\.[cm]?[jt]sx?$|\.ts$/.test(name)) return Effect.succeed(packageSource(folder, name))
    const file = join(folder, "pool.config.json")
    const problem = isPerl
      ? "is no built-in worker; give it a \"module\" with the path of its .ts or .js file"
      : `has no file ${resolve(folder, name)} (a path is relative to the config file)`
    return new ConfigFileError({ file, message: `${file}: the worker "${worker.name}" ${problem}` })
  })

/** Undefined for a built-in worker. */
const homeOf = (source: IpcProtocol.Source): string | undefined =>
  source._tag === "File" ? dirname(source.path) : source._tag === "Package" ? source.from : undefined

/** A worker with no copy of its own takes that of the release behind a link, or else the pool's while that exists. */
const rootFor = ({ folder, pool }: PoolConfig, { launcher, workDir }: Origin, source: IpcProtocol.Source): string => {
  const copyAt = (from: string): string | undefined => InstalledPackages.installed(InstalledPackages.NAME, from)
  const modules = pool.workers.filter((worker) => !builtInOf(worker))
    .map((worker) => dirname(resolve(folder, moduleOf(worker))))
  const nearby = [...modules, workDir, ...launcher === undefined ? [] : [dirname(launcher)]]
  const linked = nearby.filter((from) => (real(from) ?? from) !== from)
  const home = homeOf(source)
  const first = home === undefined ? [...linked, real(folder) ?? folder] : [home, ...linked]
  return [...first.map(copyAt), InstalledPackages.root, ...nearby.map(copyAt)].find(isUsable) ?? InstalledPackages.root
}

export const locate = (
  config: PoolConfig,
  worker: WorkerSpec,
  origin: Origin
): Effect.Effect<Release, ConfigFileError> =>
  Effect.map(sourceOf(config.folder, worker), (source) => ({
    cwd: real(origin.workDir) ?? config.folder,
    configDir: config.folder,
    source,
    root: rootFor(config, origin, source)
  }))

/** False once a deploy has removed it. */
export const isIntact = ({ cwd, root, source }: Release): boolean =>
  isUsable(root) && existsSync(cwd) && existsSync(source._tag === "File" ? source.path : homeOf(source) ?? cwd)

/** For a process that starts from it. */
export const environment = ({ configDir, cwd }: Release): NodeJS.ProcessEnv => ({
  ...process.env,
  PWD: cwd,
  BEEKEEPER_CONFIG_DIR: configDir,
  // A relative one would move with the working folder, away from the pool's.
  BEEKEEPER_STATE_DIR: process.env.BEEKEEPER_STATE_DIR && resolve(process.env.BEEKEEPER_STATE_DIR)
})

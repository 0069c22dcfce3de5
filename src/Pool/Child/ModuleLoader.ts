/** Loads a worker's module. Hooks slow each import, so compiled code in an ordinary project gets none. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Predicate from "effect/Predicate"
import { createRequire } from "node:module"
import { dirname, join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"
import * as BuiltInNames from "../Config/BuiltInNames.js"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"
import { PoolError } from "../PoolError.js"
import { loaders, type WorkerLayer } from "../Services/BuiltInWorkers.js"
import { fastImport } from "./FastImport.js"
import * as IpcProtocol from "./IpcProtocol.js"
import * as ModuleHooks from "./ModuleHooks.js"

const resolvePackage = async (name: string, configDir: string, from: string = configDir): Promise<string> => {
  const { moduleResolve } = await import("import-meta-resolve")
  try {
    return fileURLToPath(
      moduleResolve(name, pathToFileURL(join(from, "pool.config.json")), new Set(["node", "import"]))
    )
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_MODULE_NOT_FOUND") throw error
    throw new PoolError({ message: `"${name}" is neither a file in ${configDir} nor a package installed above it` })
  }
}

const sharesOurCopies = (folder: string): boolean =>
  InstalledPackages.installed("effect", folder) === InstalledPackages.installed("effect", InstalledPackages.root)
  && (InstalledPackages.installed(InstalledPackages.NAME, folder) ?? InstalledPackages.above(folder, "package.json"))
    === InstalledPackages.root

/** Node prints the file and line of a syntax error only when it crashes. The pool then reports the end of stderr. */
const crashOnSyntax = (error: unknown): Promise<never> =>
  new Promise((_, reject) => {
    if (!(error instanceof SyntaxError)) return reject(error)
    process.nextTick(() => {
      throw error
    })
  })

let typeScript: Promise<typeof import("./TypeScriptLoader.js")> | undefined

/** Loads what nearly every TypeScript worker imports. Through the hooks, that would take three times as long. */
export const prepareTypeScript = (): NonNullable<typeof typeScript> =>
  typeScript ??= fastImport(import.meta.resolve("effect"))
    .then(() => fastImport(import.meta.resolve("../../index.js")))
    .then(() => import("./TypeScriptLoader.js"))

const importFile = async (path: string): Promise<unknown> => {
  const isTypeScript = IpcProtocol.isTypeScript(path)
  if (isTypeScript) (await prepareTypeScript()).enable(path)
  if (isTypeScript || !sharesOurCopies(dirname(path))) ModuleHooks.register()
  const advice = `${path} is CommonJS, and would load a second copy of effect. `
    + "Make it an ES module: \"type\": \"module\" in package.json, or the extension .mjs or .mts."
  if (/\.c[jt]s$/.test(path)) throw new PoolError({ message: advice })
  const exports: unknown = await import(pathToFileURL(path).href).catch(crashOnSyntax)
  if (path in createRequire(import.meta.url).cache) throw new PoolError({ message: advice })
  return exports
}

const kindOf = (value: unknown): string =>
  value === undefined ? "it has none" : `it is ${Effect.isEffect(value) ? "an Effect" : `of type ${typeof value}`}`

export const load = ({ configDir, source, worker }: IpcProtocol.ModuleRequest): Effect.Effect<WorkerLayer, unknown> =>
  Effect.tryPromise({
    try: async () => {
      const name = worker.module ?? worker.name
      const builtIn = BuiltInNames.find(name)
      const exports = source._tag === "BuiltIn"
        ? builtIn && await loaders[builtIn]()
        : await importFile(
          source._tag === "File" ? source.path : await resolvePackage(source.name, configDir, source.from)
        )
      const layer = Predicate.hasProperty(exports, "default") ? exports.default : undefined
      // What the layer requires cannot be checked until it is built.
      if (Layer.isLayer(layer)) return layer as WorkerLayer
      const rule = `must be a Layer, as in "export default Worker.layer(…)"`
      throw new PoolError({ message: `the default export of ${name} ${rule}; ${kindOf(layer)}` })
    },
    catch: (error) => error
  })

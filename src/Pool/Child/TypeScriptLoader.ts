/** Sets up `tsx` with the tsconfig.json that applies to a worker's file. By default it uses the working folder's. */
import { readFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { register } from "tsx/esm/api"
import * as InstalledPackages from "../Deploy/InstalledPackages.js"

const NAME = "tsconfig.json"

const mayHaveAliases = (folder: string): boolean =>
  /"(paths|baseUrl|extends)"\s*:/.test(readFileSync(join(folder, NAME), "utf8"))

/** Undefined leaves the choice to `tsx`. */
const choose = (file: string): string | undefined => {
  const own = InstalledPackages.above(dirname(file), NAME)
  const started = InstalledPackages.above(process.cwd(), NAME)
  if (own === undefined || own === started || process.env.TSX_TSCONFIG_PATH) return undefined
  // The packages of a monorepo may rely on the aliases of its root.
  const isInherited = started !== undefined && own.startsWith(join(started, "/")) && mayHaveAliases(started)
  return isInherited && !mayHaveAliases(own) ? undefined : join(own, NAME)
}

export const enable = (file: string): void => {
  const tsconfig = choose(file)
  if (tsconfig === undefined) return void register()
  try {
    register({ tsconfig })
  } catch (error) {
    // It may extend a package that is installed only for development.
    console.error(`${tsconfig} is not used: ${error instanceof Error ? error.message : String(error)}`)
    register()
  }
}

/** Where this package and its peers are on disk. */
import { existsSync, readFileSync, realpathSync } from "node:fs"
import { dirname, join } from "node:path"
import { fileURLToPath } from "node:url"

export const NAME = "effect-beekeeper"

/** The nearest folder, from `folder` upward, that holds `path`. */
export const above = (folder: string, path: string): string | undefined =>
  existsSync(join(folder, path)) ? folder : dirname(folder) === folder ? undefined : above(dirname(folder), path)

/** Searched for, since the build puts this module in more than one place. */
export const root: string = above(dirname(fileURLToPath(import.meta.url)), "package.json") ?? process.cwd()

export const version = (): string =>
  (JSON.parse(readFileSync(join(root, "package.json"), "utf8")) as { version: string }).version

/** The copy of a package that code in `folder` imports. Node would answer from its cache, even after a deploy. */
export const installed = (name: string, folder: string): string | undefined => {
  const home = above(folder, join("node_modules", name, "package.json"))
  return home && realpathSync(join(home, "node_modules", name))
}

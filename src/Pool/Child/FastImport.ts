/** Loads a tree of ES modules for its effects, with `require` where Node allows it. That takes a quarter less time. */
import { createRequire } from "node:module"
import { fileURLToPath } from "node:url"

/** Whether NODE_OPTIONS has each process load a user's module before its own. */
export const hasPreloads: boolean = /(^|[\s"])(-r|--require|--import|--(experimental.)?loader)\b/
  .test(process.env.NODE_OPTIONS ?? "")

/** A preloaded module may have set hooks, which `require` would pass over or apply in another way. */
const mayRequire = process.features.require_module && !hasPreloads

/** No module of the tree may await at its top level, or be in the middle of another import. */
export const fastImport = async (url: string): Promise<void> => {
  if (!mayRequire) return void await import(url)
  const [require, path] = [createRequire(url), fileURLToPath(url)]
  require(path)
  // Node keeps it among the ES modules. An entry here would pass for a second, CommonJS copy.
  delete require.cache[path]
}

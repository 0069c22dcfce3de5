/** Module hooks that keep a worker on the one copy of `effect` and of this package that its process runs. */
import type { LoadHook, ResolveHook } from "node:module"

const SHARED = /^effect(-beekeeper)?(\/|$)/

// Without "type": "module", TypeScript would become CommonJS, and require a second copy.
const isOwnTypeScript = (url: string): boolean => /^file:[^?#]*\.tsx?($|[?#])/.test(url) && !url.includes("/node_modules/")

export const resolve: ResolveHook = async (specifier, context, next) => {
  const isShared = SHARED.test(specifier) && !context.parentURL?.includes("/node_modules/")
  const found = await next(specifier, isShared ? { ...context, parentURL: import.meta.url } : context)
  return isOwnTypeScript(found.url) ? { ...found, format: "module" } : found
}

export const load: LoadHook = (url, context, next) =>
  next(url, isOwnTypeScript(url) ? { ...context, format: "module" } : context)

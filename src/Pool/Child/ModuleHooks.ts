/** Module hooks that keep a worker on the one copy of `effect` and of this package that its process runs. */
import Module, { type LoadHook, type ResolveFnOutput, type ResolveHook, type ResolveHookContext } from "node:module"

const SHARED = /^effect(-beekeeper)?(\/|$)/

// Without "type": "module", TypeScript would become CommonJS, and require a second copy.
const isOwnTypeScript = (url: string): boolean => /^file:[^?#]*\.tsx?($|[?#])/.test(url) && !url.includes("/node_modules/")

const withFormat = (found: ResolveFnOutput): ResolveFnOutput =>
  isOwnTypeScript(found.url) ? { ...found, format: "module" } : found

const isImport = ({ conditions = [] }: Partial<ResolveHookContext>): boolean => !conditions.includes("require")

/** Synchronous where `next` is. Those hooks also see each `require`, which they leave alone. */
export const resolve: ResolveHook = (specifier, context, next) => {
  if (!isImport(context)) return next(specifier, context)
  const isShared = SHARED.test(specifier) && !context.parentURL?.includes("/node_modules/")
  const found = next(specifier, isShared ? { ...context, parentURL: import.meta.url } : context)
  return found instanceof Promise ? found.then(withFormat) : withFormat(found)
}

export const load: LoadHook = (url, context, next) =>
  next(url, isImport(context) && isOwnTypeScript(url) ? { ...context, format: "module" } : context)

/** Node 26 warns of the hooks that run on a thread of their own. Earlier versions do not mix the two kinds reliably. */
export const register = (): void => {
  const { registerHooks } = Module as { registerHooks?: (hooks: { resolve: ResolveHook, load: LoadHook }) => unknown }
  if (registerHooks !== undefined && parseInt(process.versions.node) >= 26) registerHooks({ resolve, load })
  else Module.register(import.meta.url)
}

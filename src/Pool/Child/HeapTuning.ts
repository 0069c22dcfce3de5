/** How a worker process sets V8 up, for many processes on a host and garbage that is short-lived. */
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"

const DEFAULTS: Readonly<Record<string, number>> = {
  // V8's default of 16 MiB is reserved three times over.
  "max-semi-space-size": 2,
  // Each helper thread keeps memory of its own, and a pool's processes use the other cores.
  "v8-pool-size": 1
}

/** Our defaults, but for those that `nodeOptions` sets. */
export const flags = (nodeOptions: string = ""): Array<string> =>
  Object.entries(DEFAULTS)
    .filter(([name]) => !nodeOptions.replaceAll("_", "-").includes(name))
    .map(([name, value]) => `--${name}=${value}`)

/** After one burst, V8 would allocate parts of every later request in the old generation, which slows collection. */
export const keepRequestsYoung = (): void => setFlagsFromString("--no-allocation-site-pretenuring")

/** Gives back the pages that loading modules has left half empty. A busy worker might never collect them. */
export const compact = (): void => {
  const isExposed = globalThis.gc !== undefined
  setFlagsFromString("--expose-gc")
  setFlagsFromString("--compact-on-every-full-gc")
  runInNewContext("gc()")
  setFlagsFromString("--no-compact-on-every-full-gc")
  if (!isExposed) setFlagsFromString("--no-expose-gc")
}

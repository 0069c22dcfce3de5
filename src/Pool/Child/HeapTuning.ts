/** How a worker process sets V8 up, for many processes on a host and garbage that is short-lived. */
import { setFlagsFromString } from "node:v8"

const defaultsFor = (isBuiltIn: boolean): Readonly<Record<string, number>> => ({
  // V8's default of 16 MiB is reserved three times over. A gateway holds more for each request that waits.
  "max-semi-space-size": isBuiltIn ? 4 : 2,
  // About what loading Effect leaves. V8 would let the first burst add tens of MiB before it collects.
  "initial-old-space-size": 28,
  // Each helper thread keeps memory of its own, and a pool's processes use the other cores.
  "v8-pool-size": 1
})

/** Our defaults, but for those that `nodeOptions` sets. */
export const flags = (isBuiltIn: boolean, nodeOptions: string = ""): Array<string> =>
  Object.entries(defaultsFor(isBuiltIn))
    .filter(([name]) => !nodeOptions.replaceAll("_", "-").includes(name))
    .map(([name, value]) => `--${name}=${value}`)

const COLLECTOR_FLAGS = [
  // After one burst, V8 would allocate parts of every later request in the old generation, which slows collection.
  "--no-allocation-site-pretenuring",
  // V8 would let a small heap grow to four times its live size.
  "--heap-growing-percent=30",
  // So little survives that a second thread costs more than it saves.
  "--no-parallel-scavenge"
]

/** It comes before the worker's module, which may set them otherwise. */
export const tuneCollector = (): void => COLLECTOR_FLAGS.forEach((flag) => setFlagsFromString(flag))

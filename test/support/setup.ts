/** Runs before each test file, in a process that may have run others. */
import { it, makeMethods } from "@effect/vitest"
import * as Metric from "effect/Metric"
import * as MutableHashMap from "effect/MutableHashMap"
import { afterEach, vi } from "vitest"

// Each file gets its own copy of src/ and of these helpers. Packages stay loaded, and with Effect its metrics.
vi.resetModules()
vi.unstubAllEnvs()
MutableHashMap.clear(Metric.globalMetricRegistry.map)
// `layer` of @effect/vitest binds the shared `it.effect` to its own services, without the test clock.
makeMethods(it)

const MAX_LINE = 2000
const MAX_FIELDS = 100

const clip = (line: string) => line.length > MAX_LINE ? `${line.slice(0, MAX_LINE)}…` : line

/**
 * An `Effect.flip` that fails makes an error of the value: its JSON is the message, and each item a field. A stack
 * begins with the message, and vitest tries each line of it on a pattern that backtracks for minutes over such JSON.
 */
const trim = (error: Record<string, unknown>) => {
  for (const [index, [key, value]] of Object.entries(error).entries()) {
    if (index >= MAX_FIELDS && /^\d+$/.test(key)) delete error[key]
    else if (typeof value === "string") {
      error[key] = value.split("\n").filter((line) => key !== "stack" || /^\s+at /.test(line)).map(clip).join("\n")
    }
  }
  if (typeof error.cause === "object" && error.cause !== null) trim(error.cause as Record<string, unknown>)
}

afterEach(({ task }) => task.result?.errors?.forEach(trim))

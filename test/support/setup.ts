import { afterEach } from "vitest"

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

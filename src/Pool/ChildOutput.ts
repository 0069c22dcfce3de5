/** Turns what a worker process prints into lines. */
import type { Readable } from "node:stream"
import { MARK } from "./Child/Protocol.js"

export interface Lines {
  /** From the worker's logger, ready for the log. */
  readonly formatted: (line: string) => void
  readonly stray: (line: string) => void
}

/** Characters. A longer line is broken. */
const MAX_LINE = 1024 * 1024

export const read = (stream: Readable, lines: Lines): void => {
  let partial = ""
  const emit = (line: string): void => {
    // Stray output without a newline runs into the logger's next line.
    const at = line.indexOf(MARK)
    const stray = (at < 0 ? line : line.slice(0, at)).trimEnd()
    if (stray !== "") lines.stray(stray)
    if (at >= 0) lines.formatted(line.slice(at + 1))
  }
  stream.setEncoding("utf8").on("error", () => {}).on("close", () => emit(partial)).on("data", (text: string) => {
    const began = performance.now()
    const parts = text.split("\n")
    parts[0] = partial + parts[0]
    partial = parts.at(-1)!.length > MAX_LINE ? "" : parts.pop()!
    parts.forEach(emit)
    // The embedded broker shares this thread, so a worker that floods its output gets a fifth of it.
    const spent = performance.now() - began
    if (spent < 1) return
    stream.pause()
    setTimeout(() => stream.resume(), Math.min(spent * 4, 500))
  })
}

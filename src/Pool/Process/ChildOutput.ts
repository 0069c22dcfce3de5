/** Turns what a worker process prints into lines. */
import type { Readable } from "node:stream"
import { setImmediate, setTimeout } from "node:timers/promises"
import { LOG_LINE_PREFIX } from "../Child/IpcProtocol.js"

export interface Lines {
  /** From the worker's logger, ready for the log. */
  readonly formatted: (line: string) => void
  /** Printed past the logger, as by `console.log`. */
  readonly stray: (line: string) => void
}

/** Characters. A longer line is broken. */
const MAX_LINE = 1024 * 1024

/** Characters taken in one turn of the event loop. */
const SLICE = 8192

/** Ends once the stream has, and its last line is out. */
export const read = async (stream: Readable, lines: Lines): Promise<void> => {
  let partial = ""
  const emit = (line: string): void => {
    // Stray output without a newline runs into the logger's next line.
    const at = line.indexOf(LOG_LINE_PREFIX)
    const stray = (at < 0 ? line : line.slice(0, at)).trimEnd()
    if (stray !== "") lines.stray(stray)
    if (at >= 0) lines.formatted(line.slice(at + 1))
  }
  try {
    for await (const text of stream.setEncoding("utf8") as AsyncIterable<string>) {
      for (let at = 0; at < text.length; at += SLICE) {
        const began = performance.now()
        const parts = text.slice(at, at + SLICE).split("\n")
        parts[0] = partial + parts[0]
        partial = parts.at(-1)!.length > MAX_LINE ? "" : parts.pop()!
        parts.forEach(emit)
        // The embedded broker shares this thread, so a worker that floods its output gets a fifth of it.
        const spent = performance.now() - began
        await (spent < 1 ? setImmediate() : setTimeout(Math.min(spent * 4, 100)))
      }
    }
  } catch {
    // The stream was destroyed: something that the worker left behind still held it open.
  }
  emit(partial)
}

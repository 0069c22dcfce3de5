/** Writes metrics in Prometheus's text format, version 0.0.4. */
import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../../Bus/internal/EventLoop.js"
import { escapeUnprintable, type Series } from "./MetricsSnapshot.js"

export const CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

/** Series that are written before the event loop gets a turn. */
const SLICE = 500

const linesOf = ({ bounds = [], labels, name, type, values }: Series, common: string): string => {
  const line = (suffix: string, value: number | null | undefined, last: string = ""): string =>
    `${name}${suffix}{${(common + labels + last).replace(/,$/, "")}} ${value ?? "NaN"}\n`
  if (type === "counter" || type === "gauge") return line("", values[0])
  const buckets = type === "summary"
    ? []
    : [
      ...bounds.map((bound, at) => line("_bucket", values[at + 2], `le="${bound}"`)),
      line("_bucket", values[1], `le="+Inf"`)
    ]
  return buckets.join("") + line("_sum", values[0]) + line("_count", values[1])
}

/** A name that is used for two types, or that a histogram's lines have, would make the whole page unreadable. */
export const render = (series: ReadonlyArray<Series>, common: string): Effect.Effect<string> =>
  Effect.gen(function* () {
    const families = new Map<string, { readonly type: Series["type"], text: string }>()
    for (const [index, one] of series.entries()) {
      const { help, name, type } = one
      const family = families.get(name) ?? { type, text: `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n` }
      families.set(name, family)
      if (family.type === type) family.text += linesOf(one, common)
      if (index % SLICE === SLICE - 1) yield* yieldToEventLoop
    }
    const isShadowed = (name: string): boolean => {
      const stem = /^(.*)_(bucket|sum|count)$/.exec(name)?.[1]
      return stem !== undefined && ["histogram", "summary"].includes(families.get(stem)?.type ?? "")
    }
    // A process of an earlier release has left control characters as they were.
    return [...families].flatMap(([name, { text }]) => isShadowed(name) ? [] : [escapeUnprintable(text)]).join("")
  })

/** Prints any value for a log: as JSON where possible, and otherwise in JavaScript's notation. */
import * as Cause from "effect/Cause"
import * as Inspectable from "effect/Inspectable"

const MAX_DEPTH = 64

/** It stops once it has written `limit` characters, so a huge value costs no more than its beginning. */
class ValuePrinter {
  text: string = ""
  private readonly parents: Array<unknown> = []

  constructor(private readonly limit: number) {}

  /** `read` may run a getter, which may throw, as may a `toJSON` or a proxy. */
  write(read: () => unknown): void {
    const [text, depth] = [this.text, this.parents.length]
    try {
      const value = read()
      if (this.parents.includes(value)) this.text += "[Circular]"
      else if (this.parents.push(value) > MAX_DEPTH) this.text += "…"
      else this.writeValue(toPrintable(value))
    } catch {
      this.text = `${text}[Unreadable]`
    }
    this.parents.length = depth
  }

  private writeValue(value: unknown): void {
    if (typeof value === "string") this.text += JSON.stringify(value.slice(0, this.limit))
    else if (typeof value === "bigint") this.text += `${value}n`
    else if (typeof value === "function") this.text += `[Function ${value.name || "(anonymous)"}]`
    else if (typeof value !== "object" || value === null || value instanceof RegExp) this.text += String(value)
    else if (Array.isArray(value)) this.writeItems("", value)
    else if (value instanceof Map || value instanceof Set || ArrayBuffer.isView(value)) {
      this.writeItems(value.constructor.name, Symbol.iterator in value ? value as Iterable<unknown> : [])
    } else if (value instanceof Error) {
      this.writeFields(value, new Set(["name", "message", ...Object.keys(value), "cause"]))
    } else this.writeFields(value, Object.keys(value))
  }

  private writeEach<A>(open: string, items: Iterable<A>, close: string, write: (item: A) => void): void {
    let separator = ""
    this.text += open
    for (const item of items) {
      if (this.text.length > this.limit) break
      this.text += separator
      separator = ","
      write(item)
    }
    this.text += close
  }

  private writeItems(name: string, items: Iterable<unknown>): void {
    this.writeEach(`${name}[`, items, "]", (item) => this.write(() => item))
  }

  private writeFields(value: object, keys: Iterable<string>): void {
    const present = [...keys].filter((key) => !isUndefinedAt(value, key))
    this.writeEach("{", present, "}", (key) => {
      this.text += `${JSON.stringify(key)}:`
      this.write(() => Reflect.get(value, key))
    })
  }
}

const isUndefinedAt = (value: object, key: string): boolean => {
  const own = Object.getOwnPropertyDescriptor(value, key)
  return own === undefined ? !(key in value) : own.get === undefined && own.value === undefined
}

/** `Redacted` hides its value in `toJSON`, and HTTP headers theirs in `redact`. */
const toPrintable = (given: unknown): unknown => {
  const value = Inspectable.redact(given)
  if (value instanceof Date && Number.isNaN(value.getTime())) return "Invalid Date"
  const hasForm = typeof value === "object" && value !== null && "toJSON" in value
  return hasForm && typeof value.toJSON === "function" ? value.toJSON() : value
}

const inspect = (value: unknown, limit: number): string => {
  const writer = new ValuePrinter(limit)
  writer.write(() => value)
  return writer.text
}

/** Effect's rendering throws at a failure that `JSON.stringify` cannot print. */
export const showCause = (cause: Cause.Cause<unknown>, limit: number = 32 * 1024): string => {
  try {
    return Cause.pretty(cause, { renderErrorCause: true })
  } catch {
    return [...Cause.failures(cause), ...Cause.defects(cause)]
      .map((error) => error instanceof Error && error.stack !== undefined
        ? `${error.stack}${error.cause === undefined ? "" : `\n  [cause]: ${inspect(error.cause, limit)}`}`
        : `Error: ${inspect(error, limit)}`)
      .join("\n")
  }
}

/** It never throws. The text may be cut anywhere past `limit`. */
export const show = (value: unknown, limit: number): string => {
  if (typeof value === "string") return value
  if (value instanceof Error) return showCause(Cause.die(value), limit)
  return typeof value === "object" && value !== null ? inspect(value, limit) : String(value)
}

/** `JSON.stringify`, but a value that JSON cannot hold is an error, and never becomes another value. */
import * as Either from "effect/Either"
import { shorten } from "../../../Bus/internal/SafeText.js"
import { keysOf, LongInteger } from "./LongInteger.js"
import { MAX_DEPTH } from "./Prescan.js"

export type Path = ReadonlyArray<string | number>

/** Its message names the kind of value, and never shows one. */
export class NotJson extends TypeError {
  readonly reason: string

  constructor(readonly path: Path, what: string) {
    const reason = `JSON cannot hold ${what}`
    super(path.length === 0 ? reason : `${shorten(path.join("."), 300)}: ${reason}`)
    this.reason = reason
  }
}

export interface Options {
  /** The levels of the message around the value. Default: 1. */
  readonly depth?: number | undefined
  /** Prints an `Error` as those of its own fields that JSON can hold, where the default is to refuse it. */
  readonly takesErrors?: boolean | undefined
  /** Spaces for each level. */
  readonly indent?: number | undefined
}

/** Whether `JSON.stringify` prints it faithfully, within `levels` of nesting. It may give false negatives. */
export const isPlain = (value: unknown, levels: number): boolean => {
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0)
  if (typeof value !== "object") return typeof value === "string" || typeof value === "boolean" || value === undefined
  if (value === null) return true
  if (levels <= 0) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype === Array.prototype) {
    for (const item of value as Array<unknown>) if (!isPlain(item, levels - 1)) return false
    return true
  }
  if (prototype === Date.prototype) return !Number.isNaN((value as Date).getTime())
  if (prototype !== Object.prototype && prototype !== null) return false
  for (const key in value) if (!isPlain((value as Record<string, unknown>)[key], levels - 1)) return false
  return true
}

const tagOf = (value: object): string => Object.prototype.toString.call(value).slice(8, -1)

/** Such as a `Map` or a `Promise`, whose content is not in its fields. */
const hasHiddenContent = (value: object): boolean =>
  value instanceof Error || ArrayBuffer.isView(value)
  || ((tagOf(value) !== "Object" || Symbol.iterator in value) && Object.keys(value).length === 0)

class Printer {
  private readonly path: Array<string | number> = []
  private readonly parents: Array<object> = []
  /** How many errors the value at hand is inside of. */
  private errors: number = 0

  constructor(private readonly options: Options) {}

  print(given: unknown): string | undefined {
    if (given instanceof LongInteger) return given.digits
    if (!(given instanceof Error && this.options.takesErrors)) return this.text(this.jsonForm(given))
    this.errors++
    const text = this.text(this.jsonForm(given))
    this.errors--
    return text
  }

  private text(value: unknown): string | undefined {
    switch (typeof value) {
      case "number":
        return Object.is(value, -0) ? "-0" : Number.isFinite(value) ? `${value}` : this.refuse(`${value}`)
      case "bigint":
        return this.refuse("a BigInt")
      case "function":
      case "symbol":
        return this.refuse(`a ${typeof value}`)
      case "object":
        return value === null ? "null" : this.container(value)
      default:
        return JSON.stringify(value)
    }
  }

  /** Inside an `Error` the value is only left out: a library's error may carry methods and handles. */
  private refuse(what: string): undefined {
    if (this.errors === 0) throw new NotJson([...this.path], what)
  }

  private jsonForm(value: unknown): unknown {
    if (value === null || (typeof value !== "object" && typeof value !== "bigint" && typeof value !== "function")) {
      return value
    }
    if (value instanceof Date && Number.isNaN(value.getTime())) return this.refuse("an invalid Date")
    if (value instanceof Number || value instanceof String || value instanceof Boolean) return value.valueOf()
    const { toJSON } = value as { readonly toJSON?: unknown }
    return typeof toJSON === "function" ? toJSON.call(value, `${this.path.at(-1) ?? ""}`) : value
  }

  private container(value: object): string | undefined {
    const { depth = 1, indent = 0, takesErrors } = this.options
    if (this.parents.includes(value)) throw new NotJson([...this.path], "a value that contains itself")
    if (this.parents.length + depth >= MAX_DEPTH) {
      throw new NotJson(this.path.slice(0, 8), `a message that is nested deeper than ${MAX_DEPTH} levels`)
    }
    const isList = Array.isArray(value)
    if (!isList && hasHiddenContent(value) && !(takesErrors && value instanceof Error)) {
      return this.refuse(`an instance of ${tagOf(value) === "Object" ? value.constructor?.name : tagOf(value)}`)
    }
    const parts: Array<string> = []
    this.parents.push(value)
    for (const key of keysOf(value)) {
      this.path.push(key)
      const text = this.print(Reflect.get(value, key))
      this.path.pop()
      if (isList) parts.push(text ?? "null")
      else if (text !== undefined) parts.push(`${JSON.stringify(key)}:${indent > 0 ? " " : ""}${text}`)
    }
    this.parents.pop()
    const line = (level: number): string => indent > 0 && parts.length > 0 ? `\n${" ".repeat(indent * level)}` : ""
    const inner = line(this.path.length + 1)
    return `${isList ? "[" : "{"}${inner}${parts.join(`,${inner}`)}${line(this.path.length)}${isList ? "]" : "}"}`
  }
}

/** Throws `NotJson`, or what a getter or a `toJSON` throws. `undefined` is left out of an object, and else is null. */
export const print = (value: unknown, options: Options = {}): string =>
  (isPlain(value, MAX_DEPTH - (options.depth ?? 1))
    ? JSON.stringify(value, null, options.indent)
    : new Printer(options).print(value)) ?? "null"

/** For a person to read, so it keeps long integers, and shows as null what JSON cannot hold. */
export const display = (value: unknown, indent: number): string =>
  Either.getOrUndefined(Either.try(() => print(value, { depth: 0, indent })))
  ?? JSON.stringify(value, null, indent) ?? "null"

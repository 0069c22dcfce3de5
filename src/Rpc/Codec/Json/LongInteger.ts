/** Recovers the digits of JSON integers that `JSON.parse` rounds, such as Perl's of 64 bits, where they are needed. */

/** Stands for a JSON number in a parsed value. */
export class LongInteger {
  constructor(readonly digits: string) {}

  /** The nearest double. */
  toJSON(): number {
    return Number(this.digits)
  }
}

/** Turning more digits into a bigint takes too long. */
const MAX_DIGITS = 1000

const INTEGER = `(?<![\\d.eE+"-])-?\\d{16,${MAX_DIGITS}}(?![\\d.eE])`
const WHOLE_TEXT = new RegExp(`^${INTEGER}$`)
/** A quote, an escape or a long integer. */
const TOKENS = new RegExp(`"|\\\\.|${INTEGER}`, "g")

/** A quick test that may give false positives. The first pattern is the faster one, and rules out most texts. */
export const mayOccurIn = (text: string): boolean => /\d{16}/.test(text) && /(?:^|[\s:,[-])\d{16}/.test(text)

/** The number that a text spells. */
export const parseNumber = (text: string): number | LongInteger =>
  WHOLE_TEXT.test(text) && !Number.isSafeInteger(Number(text)) ? new LongInteger(`${BigInt(text)}`) : Number(text)

/** Turns each integer that is not safe into a string. `json` is valid, so backslashes occur only inside strings. */
const withQuotes = (json: string): string => {
  const parts: Array<string> = []
  let from = 0
  let isInString = false
  for (const { 0: token, index } of json.matchAll(TOKENS)) {
    if (token === "\"") isInString = !isInString
    else if (!isInString && !Number.isSafeInteger(Number(token))) {
      parts.push(json.slice(from, index), token)
      from = index + token.length
    }
  }
  return from === 0 ? json : [...parts, json.slice(from)].join("\"")
}

type Container = Record<string | number, unknown>

/** A list's indexes, or an object's keys. */
export const keysOf = (container: object): Iterable<string | number> =>
  Array.isArray(container) ? container.keys() : Object.keys(container)

/** What is a number in one parse and a string in the other was a long integer. It changes `quoted` in place. */
const merge = (parsed: unknown, quoted: unknown): unknown => {
  if (typeof quoted === "string") return typeof parsed === "number" ? new LongInteger(quoted) : quoted
  if (typeof quoted !== "object" || quoted === null) return quoted
  const [first, second] = [parsed as Container, quoted as Container]
  for (const key of keysOf(second)) second[key] = merge(first[key], second[key])
  return second
}

/** `parsed`, the value of `json`, with a `LongInteger` for each integer that is not safe. It parses a second time. */
export const restore = <A>(parsed: A, json: string): A => {
  const quoted = mayOccurIn(json) ? withQuotes(json) : json
  return quoted === json ? parsed : merge(parsed, JSON.parse(quoted)) as A
}

/** Maps a list's items or an object's fields, and copies it only where one changes. */
export const mapChanged = (container: object, change: (item: unknown, key: string | number) => unknown): object => {
  let copy: object | undefined
  for (const key of keysOf(container)) {
    const item = (container as Container)[key]
    const changed = change(item, key)
    if (Object.is(changed, item)) continue
    copy ??= Array.isArray(container) ? [...container] : { ...container }
    Reflect.set(copy, key, changed)
  }
  return copy ?? container
}

/** Undoes `restore`. */
export const round = (value: unknown): unknown => {
  if (value instanceof LongInteger) return value.toJSON()
  return typeof value === "object" && value !== null ? mapChanged(value, round) : value
}

/** Integers that a double would round, such as Perl's of 64 bits. Only those who can use their digits read them. */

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

/** Also true of some texts that have none. Every request passes here, and the first pattern is the quicker. */
export const mayOccurIn = (text: string): boolean => /\d{16}/.test(text) && /(?:^|[\s:,[-])\d{16}/.test(text)

/** The number that a text spells. */
export const parseNumber = (text: string): number | LongInteger =>
  WHOLE_TEXT.test(text) && !Number.isSafeInteger(Number(text)) ? new LongInteger(`${BigInt(text)}`) : Number(text)

/** `json` is valid, so each string ends. */
const endOfString = (json: string, start: number): number => {
  for (let quote = json.indexOf("\"", start + 1); ; quote = json.indexOf("\"", quote + 1)) {
    let before = quote - 1
    while (json[before] === "\\") before--
    if ((quote - before) % 2 === 1) return quote
  }
}

const withQuotes = (json: string): string => {
  const token = new RegExp(`"|${INTEGER}`, "g")
  const parts: Array<string> = []
  let from = 0
  for (let match; (match = token.exec(json)) !== null;) {
    if (match[0] === "\"") {
      token.lastIndex = endOfString(json, match.index) + 1
    } else if (!Number.isSafeInteger(Number(match[0]))) {
      parts.push(json.slice(from, match.index), match[0])
      from = token.lastIndex
    }
  }
  return from === 0 ? json : [...parts, json.slice(from)].join("\"")
}

type Container = Record<string | number, unknown>

const keysOf = (container: object): Iterable<string | number> =>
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

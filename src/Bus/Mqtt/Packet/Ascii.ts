/** Short strings of printable ASCII, as nearly all in a packet are. A loop over one beats a call into the runtime. */
import { toText } from "../../internal/Bytes.js"

const LONGEST = 64

const PLUS = 0x2b
const HASH = 0x23

export const isPrintable = (code: number): boolean => code >= 0x20 && code < 0x7f

export const isWildcard = (code: number): boolean => code === PLUS || code === HASH

/** Whether `text` needs no further check, even as a topic. */
export const isPlain = (text: string): boolean => {
  if (text.length > LONGEST) return false
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    if (!isPrintable(code) || isWildcard(code)) return false
  }
  return true
}

/** Returns false, perhaps with a part written, where `text` is long or not ASCII. */
export const write = (target: Uint8Array, offset: number, text: string): boolean => {
  if (text.length > LONGEST) return false
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index)
    if (code >= 0x80) return false
    target[offset + index] = code
  }
  return true
}

/** Strings that were read lately. Topics and property names repeat, and making a string is dearer than finding it. */
const recent: Array<string> = new Array<string>(1024).fill("")

const LONGEST_NUMBER = 10

/** Numbers seldom repeat, so they are made afresh and push nothing out. */
const readNumber = (source: Uint8Array, start: number, end: number): string | undefined => {
  let text = ""
  for (let index = start; index < end; index++) {
    const code = source[index]!
    if (code < 0x30 || code > 0x39) return undefined
    text += String.fromCharCode(code)
  }
  return text
}

/** The text of a range, where it is short and printable. */
export const read = (source: Uint8Array, start: number, end: number): string | undefined => {
  const size = end - start
  if (size > LONGEST) return undefined
  const number = size <= LONGEST_NUMBER ? readNumber(source, start, end) : undefined
  if (number !== undefined) return number
  const hash = size + source[end - 1]! * 7 + source[start + (size >> 1)]! * 31 + source[end - 1 - (size >> 2)]! * 131
  const known = recent[hash % recent.length]!
  let same = 0
  if (known.length === size) while (same < size && known.charCodeAt(same) === source[start + same]) same++
  if (same === size) return known
  for (let index = start; index < end; index++) if (!isPrintable(source[index]!)) return undefined
  return recent[hash % recent.length] = toText(source.subarray(start, end))
}

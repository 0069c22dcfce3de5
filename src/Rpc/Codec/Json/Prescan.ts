/** Measures a JSON message before it is parsed, since parsing can take sixty times its size in memory. */
import { toText } from "../../../Bus/internal/Bytes.js"

/** Perl's JSON parser stops at the same depth. */
export const MAX_DEPTH = 512

/** A message, or a member of a batch, that is nested too deeply. */
interface DeepMember {
  readonly index: number
  readonly start: number
  readonly end: number
}

export interface ScanResult {
  /** How many `{` and `[`, `:` and `,` there are outside strings. */
  readonly containers: number
  readonly keys: number
  readonly commas: number
  /** How many keys may be numbers. V8 allocates an extra array for an object that has such a key. */
  readonly indexKeys: number
  /** The members of a batch, or 0 where the message is no list. */
  readonly members: number
  readonly tooDeep: ReadonlyArray<DeepMember>
}

export const [QUOTE, COMMA, COLON, OPEN_LIST, BACKSLASH, OPEN_OBJECT] = [0x22, 0x2c, 0x3a, 0x5b, 0x5c, 0x7b]

export const opens = (byte: number): boolean => byte === OPEN_LIST || byte === OPEN_OBJECT
export const closes = (byte: number): boolean => byte === OPEN_LIST + 2 || byte === OPEN_OBJECT + 2

/** The index of the quote that closes the string which opens at `start`, or one past the end. */
const endOfString = (bytes: Uint8Array, start: number): number => {
  for (let quote = start; (quote = bytes.indexOf(QUOTE, quote + 1)) >= 0;) {
    let backslashes = 0
    while (bytes[quote - 1 - backslashes] === BACKSLASH) backslashes++
    if (backslashes % 2 === 0) return quote
  }
  return bytes.length
}

/** It takes any bytes, and checks no syntax. */
export const scan = (bytes: Uint8Array): ScanResult => {
  const tooDeep: Array<DeepMember> = []
  let [containers, keys, commas, indexKeys, members, depth, start, initial] = [0, 0, 0, 0, 0, 0, 0, 0]
  /** The depth outside a member: 1 in a batch. */
  let base = 0
  let isDeep = false
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at]!
    if (byte === QUOTE) {
      initial = bytes[at + 1] ?? 0
      at = endOfString(bytes, at)
    } else if (byte === COMMA) {
      commas++
      if (depth === 1 && base === 1) members++
    } else if (byte === COLON) {
      keys++
      if ((initial >= 0x30 && initial <= 0x39) || initial === BACKSLASH) indexKeys++
    } else if (opens(byte)) {
      if (containers++ === 0 && byte === OPEN_LIST) base = members = 1
      if (depth === base) start = at
      if (++depth - base > MAX_DEPTH) isDeep = true
    } else if (closes(byte) && --depth === base && isDeep) {
      tooDeep.push({ index: members - base, start, end: at + 1 })
      isDeep = false
    }
  }
  if (isDeep) tooDeep.push({ index: members - base, start, end: bytes.length })
  return { containers, keys, commas, indexKeys, members, tooDeep }
}

const MAX_ID_BYTES = 1024
const ID = /^"id"\s*:\s*("(?:[^"\\]|\\.)*"|[-+.\w]+)\s*[,}]/

/** An object with nothing but the member's id, so that the error response can carry that id. */
const withIdOnly = (member: Uint8Array): string => {
  for (let at = 0, depth = 0, tries = 4; at < member.length && tries > 0; at++) {
    const byte = member[at]!
    if (opens(byte)) depth++
    else if (closes(byte)) depth--
    if (byte !== QUOTE) continue
    if (depth === 1 && member[at + 1] === 0x69 && member[at + 2] === 0x64 && member[at + 3] === QUOTE) {
      const id = ID.exec(new TextDecoder().decode(member.subarray(at, at + MAX_ID_BYTES)))?.[1]
      if (id !== undefined) return `{"id":${id}}`
      tries--
    }
    at = endOfString(member, at)
  }
  return "{}"
}

/** The text to parse, with each member that is too deep reduced to its id. Throws if it is not UTF-8. */
export const textToParse = (bytes: Uint8Array, { tooDeep }: ScanResult): string => {
  let [text, from] = ["", 0]
  for (const { end, start } of tooDeep) {
    text += toText(bytes.subarray(from, start)) + withIdOnly(bytes.subarray(start, end))
    from = end
  }
  return text + toText(from === 0 ? bytes : bytes.subarray(from))
}

const UNSCANNED: ScanResult = { containers: 0, keys: 0, commas: 0, indexKeys: 0, members: 0, tooDeep: [] }

/** For callers that only check limits. A text too short to be too deep is cheap to parse, whatever it holds. */
export const scanIfLong = (bytes: Uint8Array): ScanResult => bytes.length > MAX_DEPTH * 2 ? scan(bytes) : UNSCANNED

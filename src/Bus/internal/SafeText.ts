/** Other people's text, made safe for a log, a terminal or a message's properties. */
import { textSize } from "./Bytes.js"

const escape = (text: string): string =>
  text.split("").map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`).join("")

/** The text in quotes, cut short, with nothing that a terminal would obey or hide. */
export const quote = (text: string, limit: number = 120): string =>
  JSON.stringify(shorten(text, limit)).replace(/[\p{C}\p{Zl}\p{Zp}]/gu, escape)

export const shorten = (text: string, limit: number): string =>
  text.length > limit ? `${text.slice(0, limit)}…` : text

const NAMED: Readonly<Record<string, string>> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" }

/** Shows control characters, line separators and direction overrides as escapes. */
export const printable = (text: string): string =>
  text.replace(/[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (character) => NAMED[character] ?? escape(character))

const MAX_BYTES = 0xffff

// MQTT 5 (section 1.5.4) lets a broker close the connection over any of these, and Mosquitto does.
const UNSAFE = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u

/** What keeps `text` from being a topic or a user property, if anything. */
export const textProblem = (text: string): string | undefined => {
  if (UNSAFE.test(text)) return "holds a control character, a lone surrogate or a non-character"
  if (text.length > MAX_BYTES / 3 && textSize(text) > MAX_BYTES) return `is longer than ${MAX_BYTES} bytes`
  return undefined
}

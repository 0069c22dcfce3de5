/** Byte and UTF-8 helpers for the per-message path. They work in a browser, and use `Buffer` where there is one. */

const NodeBuffer: typeof Buffer | undefined = globalThis.Buffer
const encoder = new TextEncoder()
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true })

/** What `Buffer` puts in the place of bytes that are not UTF-8. */
const REPLACED = "\ufffd"

export const empty: Uint8Array = new Uint8Array(0)

/** Uninitialized: the caller must overwrite every byte. */
export const allocate = (size: number): Uint8Array =>
  NodeBuffer === undefined ? new Uint8Array(size) : NodeBuffer.allocUnsafe(size)

export const concat = (parts: ReadonlyArray<Uint8Array>, size: number): Uint8Array => {
  if (parts.length === 1) return parts[0]!
  const joined = allocate(size)
  let offset = 0
  for (const part of parts) {
    joined.set(part, offset)
    offset += part.length
  }
  return joined
}

export const fromText = (text: string): Uint8Array =>
  NodeBuffer === undefined ? encoder.encode(text) : NodeBuffer.from(text)

/** Throws a `TypeError` where the bytes are not UTF-8. */
export const toText = (bytes: Uint8Array): string => decoder.decode(bytes)

/** `toText` of a short range, such as a topic, for which a view and a decoder would cost more than the text. */
export const rangeToText = (bytes: Uint8Array, start: number, end: number): string => {
  const text = NodeBuffer && bytes instanceof NodeBuffer ? bytes.toString(undefined, start, end) : undefined
  return text === undefined || text.includes(REPLACED) ? toText(bytes.subarray(start, end)) : text
}

export const textSize = (text: string): number =>
  NodeBuffer === undefined ? encoder.encode(text).length : NodeBuffer.byteLength(text)

/** Writes `text`, whose `textSize` is `size`, into a target from `allocate`. */
export const writeText = (target: Uint8Array, offset: number, text: string, size: number): void => {
  if (NodeBuffer !== undefined && target instanceof NodeBuffer) target.write(text, offset, size)
  else encoder.encodeInto(text, target.subarray(offset, offset + size))
}

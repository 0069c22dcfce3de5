import { MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import { concat, empty } from "../../../Bus/internal/Bytes.js"
import { END_BYTES, idAtEnd, idAtStart, UnreadableResponse } from "./UnreadableResponse.js"

/** Past the size limit nothing is kept, and inflating goes on up to here only to find an id at the end. */
const MAX_SEARCHED = 16 * MAX_MESSAGE_SIZE

/** The first byte of a zlib stream, and of no JSON text. */
export const isDeflated = (payload: Uint8Array): boolean => payload[0] === 0x78

const tooLarge = (id: number | undefined): UnreadableResponse =>
  new UnreadableResponse("MessageTooLarge", `the response inflates to over ${MAX_MESSAGE_SIZE} bytes`, id)

/** The web API serves Node and browsers alike. */
export const inflate = async (payload: Uint8Array): Promise<Uint8Array | UnreadableResponse> => {
  const reader = new Blob([payload]).stream().pipeThrough<Uint8Array>(new DecompressionStream("deflate")).getReader()
  const parts: Array<Uint8Array> = []
  let size = 0
  let id: number | undefined
  let end = empty
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) {
      const part = next.value
      if (size === 0) id = idAtStart(part)
      if ((size += part.length) <= MAX_MESSAGE_SIZE) parts.push(part)
      else if (id !== undefined || size > MAX_SEARCHED) return await reader.cancel().then(() => tooLarge(id))
      end = Uint8Array.of(...end.subarray(-END_BYTES), ...part.subarray(-END_BYTES))
    }
  } catch {
    return new UnreadableResponse("InvalidResponse", "the response's compressed data is corrupt", id)
  }
  return size > MAX_MESSAGE_SIZE ? tooLarge(idAtEnd(end)) : concat(parts, size)
}

import { MAX_PACKET_SIZE } from "../../Bus/Mqtt/Link.js"
import { concat } from "../../Bus/Wire/Bytes.js"

/** The first byte of a zlib stream, and of no JSON text. */
export const isDeflated = (payload: Uint8Array): boolean => payload[0] === 0x78

/** Rejects where the payload is corrupt or grows past the size limit. The web API serves Node and browsers alike. */
export const inflate = async (payload: Uint8Array): Promise<Uint8Array> => {
  const reader = new Blob([payload]).stream().pipeThrough<Uint8Array>(new DecompressionStream("deflate")).getReader()
  const parts: Array<Uint8Array> = []
  let size = 0
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    size += next.value.length
    if (size > MAX_PACKET_SIZE) {
      await reader.cancel()
      throw new RangeError(`it inflates to over ${MAX_PACKET_SIZE} bytes`)
    }
    parts.push(next.value)
  }
  return concat(parts, size)
}

/** Finds where each packet ends in a stream of bytes. */
import * as Bytes from "../../internal/Bytes.js"
import { MalformedPacket } from "./DataTypes.js"

/**
 * Called with each packet, fixed header included. `size` is the packet's declared size: where it is over the
 * framer's limit, `packet` holds only its beginning and the rest is passed over unread.
 */
export type OnPacket = (packet: Uint8Array, size: number) => void

/** Cuts a byte stream into MQTT packets, holding at most `limit` bytes of an unfinished one. */
export class PacketFramer {
  /** An unfinished packet. It grows as bytes arrive, so that a declared size alone costs no memory. */
  private held: Uint8Array = Bytes.empty
  private heldSize: number = 0
  private toSkip: number = 0

  /** `limit`, at least 5, may be changed between packets. */
  constructor(public limit: number, private readonly onPacket: OnPacket) {}

  /** Throws `MalformedPacket`, and whatever `onPacket` throws. */
  push(chunk: Uint8Array): void {
    let offset = 0
    while (offset < chunk.length) {
      if (this.toSkip > 0) {
        const skipped = Math.min(this.toSkip, chunk.length - offset)
        this.toSkip -= skipped
        offset += skipped
        continue
      }
      const size = this.heldSize === 0 ? declaredSize(chunk, offset, chunk.length) : undefined
      if (size !== undefined && size <= this.limit && offset + size <= chunk.length) {
        this.onPacket(chunk.subarray(offset, offset + size), size)
        offset += size
      } else {
        offset = this.hold(chunk, offset)
      }
    }
  }

  /** The slow path, for a packet that spans chunks or is over the limit. Returns the new offset. */
  private hold(chunk: Uint8Array, offset: number): number {
    const known = declaredSize(this.held, 0, this.heldSize)
    const wanted = known === undefined ? this.heldSize + 1 : Math.min(known, this.limit)
    const end = Math.min(chunk.length, offset + wanted - this.heldSize)
    const needed = this.heldSize + end - offset
    if (needed > this.held.length) {
      const grown = Bytes.allocate(Math.max(5, Math.min(wanted, needed * 4)))
      grown.set(this.held.subarray(0, this.heldSize))
      this.held = grown
    }
    this.held.set(chunk.subarray(offset, end), this.heldSize)
    this.heldSize = needed

    const size = known ?? declaredSize(this.held, 0, needed)
    if (size !== undefined && needed === Math.min(size, this.limit)) {
      const packet = this.held.subarray(0, needed)
      this.held = Bytes.empty
      this.heldSize = 0
      this.toSkip = size - needed
      this.onPacket(packet, size)
    }
    return end
  }
}

/** The size of the packet at `start`, or undefined while its fixed header is incomplete. */
const declaredSize = (bytes: Uint8Array, start: number, end: number): number | undefined => {
  let remaining = 0
  for (let index = 1; index <= 4; index++) {
    if (start + index >= end) return undefined
    const byte = bytes[start + index]!
    remaining |= (byte & 0x7f) << (7 * (index - 1))
    if (byte < 0x80) return 1 + index + remaining
  }
  throw new MalformedPacket("the remaining length is longer than four bytes")
}

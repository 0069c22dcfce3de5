/** The data types of MQTT 5 (section 1.5), read from and written to bytes. */
import * as Bytes from "../../internal/Bytes.js"

/** Thrown by the readers in this folder. It costs the sender its connection. */
export class MalformedPacket extends Error {}

export const varIntSize = (value: number): number => value < 0x80 ? 1 : value < 0x4000 ? 2 : value < 0x200000 ? 3 : 4

export class Reader {
  constructor(readonly source: Uint8Array, public offset: number, readonly end: number) {}

  /** Passes over `size` bytes, and returns where they begin. */
  skip(size: number): number {
    const start = this.offset
    if (start + size > this.end) throw new MalformedPacket("a field runs past the end of its packet")
    this.offset = start + size
    return start
  }

  byte(): number {
    return this.source[this.skip(1)]!
  }

  uint16(): number {
    const start = this.skip(2)
    return (this.source[start]! << 8) | this.source[start + 1]!
  }

  uint32(): number {
    return this.uint16() * 0x10000 + this.uint16()
  }

  varInt(): number {
    let value = 0
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.byte()
      value |= (byte & 0x7f) << shift
      if (byte < 0x80) return value
    }
    throw new MalformedPacket("a variable byte integer is longer than four bytes")
  }

  binary(): Uint8Array {
    return this.source.subarray(this.skip(this.uint16()), this.offset)
  }

  text(): string {
    const start = this.skip(this.uint16())
    let text: string
    try {
      text = Bytes.rangeToText(this.source, start, this.offset)
    } catch {
      throw new MalformedPacket("a string is not UTF-8")
    }
    if (text.includes("\0")) throw new MalformedPacket("a string holds a null character")
    return text
  }
}

export class Writer {
  readonly target: Uint8Array
  offset: number = 0

  constructor(size: number) {
    this.target = Bytes.allocate(size)
  }

  get written(): Uint8Array {
    return this.offset === this.target.length ? this.target : this.target.subarray(0, this.offset)
  }

  byte(value: number): this {
    this.target[this.offset++] = value
    return this
  }

  uint16(value: number): this {
    return this.byte(value >>> 8).byte(value)
  }

  uint32(value: number): this {
    return this.uint16(value >>> 16).uint16(value)
  }

  /** Overwrites four bytes that were written earlier. */
  setUint32(at: number, value: number): void {
    const { offset } = this
    this.offset = at
    this.uint32(value).offset = offset
  }

  varInt(value: number): this {
    while (value >= 0x80) {
      this.byte((value & 0x7f) | 0x80)
      value >>>= 7
    }
    return this.byte(value)
  }

  /** Bytes or text with no length before them. */
  raw(value: Uint8Array | string, size: number): this {
    if (typeof value === "string") Bytes.writeText(this.target, this.offset, value, size)
    else this.target.set(value, this.offset)
    this.offset += size
    return this
  }

  binary(value: Uint8Array): this {
    return this.uint16(value.length).raw(value, value.length)
  }

  text(value: string): this {
    const size = sizeOf(value)
    return this.uint16(size).raw(value, size)
  }
}

export const sizeOf = (value: Uint8Array | string): number =>
  typeof value === "string" ? Bytes.textSize(value) : value.length

/** Collects an HTTP body in one buffer, since a list of one-byte chunks would take far more memory than its bytes. */
import { empty } from "../../Bus/internal/Bytes.js"
import * as MemoryLimits from "./MemoryLimits.js"

/** The dashboard shows these words to its user. "one too many" means that the budget for large uploads is used up. */
export type BodyError = "too large" | "too slow" | "cut off" | "one too many"

export interface Limits {
  readonly maxRequestSize: number
  /** How long a client may take to send a request, or to take a response. */
  readonly readMillis: number
}

export class RequestBody {
  private readonly reservation: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.input)
  private buffer: Uint8Array = empty
  private size: number = 0

  constructor(private readonly maxSize: number) {}

  add(part: Uint8Array): BodyError | undefined {
    const size = this.size + part.length
    if (size > this.maxSize) return "too large"
    if (size > this.buffer.length) {
      const capacity = Math.min(Math.max(size, 2 * this.buffer.length), this.maxSize)
      if (size > MemoryLimits.SMALL_INPUT_BYTES && !this.reservation.tryResize(capacity)) return "one too many"
      const grown = Buffer.allocUnsafeSlow(capacity)
      grown.set(this.buffer.subarray(0, this.size))
      this.buffer = grown
    }
    this.buffer.set(part, this.size)
    this.size = size
    return undefined
  }

  /** Returns the bytes, and takes them out of the budget. */
  take(): Uint8Array {
    const bytes = this.buffer.subarray(0, this.size)
    this.buffer = empty
    this.size = 0
    this.reservation.release()
    return bytes
  }
}

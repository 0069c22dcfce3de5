/** An HTTP body while it arrives. It is copied, since a list of one-byte chunks would take far more than its bytes. */
import { empty } from "../../Bus/internal/Bytes.js"
import type { BodyFault } from "../Services/Gateway/GatewayRoutes.js"
import * as MemoryLimits from "./MemoryLimits.js"

export class RequestBody {
  private readonly reservation: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.input)
  private buffer: Uint8Array = empty
  private size: number = 0

  constructor(private readonly maxSize: number) {}

  add(part: Uint8Array): BodyFault | undefined {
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

  /** Gives up the bytes, and their place in the budget. */
  take(): Uint8Array {
    const bytes = this.buffer.subarray(0, this.size)
    this.buffer = empty
    this.size = 0
    this.reservation.release()
    return bytes
  }
}

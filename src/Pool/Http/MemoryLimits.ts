/** What all the gateways of a process may hold for their clients, in bytes. */
import { getHeapStatistics } from "node:v8"

const MiB = 1024 * 1024

/** What the heap needs for code and for its young generation. */
const BASE_BYTES = 64 * MiB

export class Budget {
  held: number = 0

  constructor(readonly limit: number) {}

  hasRoom(bytes: number): boolean {
    return this.held + bytes <= this.limit
  }

  /** Work that is done already gets twice the room, so that a gateway refuses requests before it drops responses. */
  hasRoomForResponse(bytes: number): boolean {
    return this.held + bytes <= 2 * this.limit
  }
}

/** Requests under way, and responses that have not left. The other half of the heap is for parsing and for garbage. */
export const heap: Budget = new Budget(
  Math.max(Math.floor((getHeapStatistics().heap_size_limit - BASE_BYTES) / 4), 16 * MiB)
)

/** Large requests that are still arriving, in buffers outside the heap. */
export const input: Budget = new Budget(Math.min(heap.limit, 256 * MiB))

/** Input up to this size is not counted, so that a few slow uploads keep nobody else out. */
export const SMALL_INPUT_BYTES = 64 * 1024

/** A string takes two bytes a character once one of them is beyond Latin-1. */
export const ofText = (length: number): number => 2 * length

/** One holder's part of a budget. */
export class Reservation {
  bytes: number = 0

  constructor(private readonly budget: Budget) {}

  resize(bytes: number): void {
    this.budget.held += bytes - this.bytes
    this.bytes = bytes
  }

  tryResize(bytes: number): boolean {
    if (bytes > this.bytes && !this.budget.hasRoom(bytes - this.bytes)) return false
    this.resize(bytes)
    return true
  }

  release(): void {
    this.resize(0)
  }
}

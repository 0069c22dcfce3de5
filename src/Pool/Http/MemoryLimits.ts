/** How much memory all the gateways and dashboards of a process may hold for their clients, in bytes. */
import { getHeapStatistics } from "node:v8"
import { Budget } from "../../Worker/Serving/MemoryBudget.js"

const MiB = 1024 * 1024

/** What the heap needs for code and for its young generation. */
const BASE_BYTES = 64 * MiB

/** For running requests and unsent responses. Twice this is half the heap; the rest is for parsing and garbage. */
export const heap: Budget = new Budget(
  Math.max(Math.floor((getHeapStatistics().heap_size_limit - BASE_BYTES) / 4), 16 * MiB)
)

/** Finished work gets twice the room, so that a gateway refuses requests before it drops responses. */
export const hasRoomForResponse = (bytes: number): boolean => heap.hasRoom(bytes, 2)

/** Large requests that are still arriving, in buffers outside the heap. */
export const input: Budget = new Budget(Math.min(heap.limit, 256 * MiB))

/** Input up to this size is not counted, so that a few slow uploads do not block small requests. */
export const SMALL_INPUT_BYTES = 64 * 1024

/** A string takes two bytes a character once one of them is beyond Latin-1. */
export const ofText = (length: number): number => 2 * length

/** One holder's part of a budget. */
export class Reservation {
  private bytes: number = 0

  constructor(private readonly budget: Budget) {}

  add(bytes: number): void {
    this.budget.held += bytes
    this.bytes += bytes
  }

  resize(bytes: number): void {
    this.add(bytes - this.bytes)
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

/** Counts memory against a limit, and holds the budget for the parsed requests of this process's workers. */
import { getHeapStatistics } from "node:v8"
import type { ScanResult } from "../../Rpc/Codec/Json/Prescan.js"

/** In bytes. */
export class Budget {
  held: number = 0

  constructor(readonly limit: number) {}

  /** With `factor`, against that many times the limit. */
  hasRoom(bytes: number, factor: number = 1): boolean {
    return this.held + bytes <= factor * this.limit
  }
}

/** Parsed, a request may take twenty times its bytes. The heap's other half is for decoding, handlers and garbage. */
const parsed = new Budget(getHeapStatistics().heap_size_limit / 2)

/** A request up to this size is not counted, so that large ones keep no ordinary one out. */
const SMALL_BYTES = 256 * 1024

const [CONTAINER_BYTES, SLOT_BYTES] = [56, 8]

/** Without its strings, and else about the least: what the heap can hold is not to be refused. */
export const sizeOf = ({ commas, containers }: ScanResult): number => {
  const bytes = containers * CONTAINER_BYTES + commas * SLOT_BYTES
  return bytes > SMALL_BYTES ? bytes : 0
}

/** A single request always fits. */
export const hasRoom = (bytes: number): boolean => bytes === 0 || parsed.held === 0 || parsed.hasRoom(bytes)

export const hold = (bytes: number): void => void (parsed.held += bytes)

export const release = (bytes: number): void => void (parsed.held -= bytes)

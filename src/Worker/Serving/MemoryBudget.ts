/** What the large requests of all this process's services take once parsed, which may be twenty times their bytes. */
import { getHeapStatistics } from "node:v8"
import type { ScanResult } from "../../Rpc/Codec/Json/Prescan.js"

/** The other half is for decoding, for the handlers and for garbage. */
const LIMIT = getHeapStatistics().heap_size_limit / 2

/** A request up to this size is not counted, so that large ones keep no ordinary one out. */
const SMALL_BYTES = 256 * 1024

const [CONTAINER_BYTES, SLOT_BYTES] = [56, 8]

let held = 0

/** Without its strings, and else about the least: what the heap can hold is not to be refused. */
export const sizeOf = ({ commas, containers }: ScanResult): number => {
  const bytes = containers * CONTAINER_BYTES + commas * SLOT_BYTES
  return bytes > SMALL_BYTES ? bytes : 0
}

/** A single request always fits. */
export const hasRoom = (bytes: number): boolean => bytes === 0 || held === 0 || held + bytes <= LIMIT

export const hold = (bytes: number): void => void (held += bytes)

export const release = (bytes: number): void => void (held -= bytes)

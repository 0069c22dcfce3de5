/** The addresses and payloads of a shared cache. docs/wire.md describes them. */
import * as Address from "../../Bus/Address.js"
import { toText } from "../../Bus/internal/Bytes.js"
import * as LongInteger from "../../Rpc/Codec/Json/LongInteger.js"
import * as Prescan from "../../Rpc/Codec/Json/Prescan.js"

export const Property = {
  /** On a change: its writer's count of changes sent on this bus. A gap shows that one was lost. */
  sequence: "_bkpr_seq",
  /** On a change: its sender's wall clock, in seconds, from which the receiver corrects clock skew. */
  sentAt: "_bkpr_time",
  /** On a change that follows others of its writer, none yet confirmed: the key's version before the first of them. */
  base: "_bkpr_base",
  /** On a request for a dump: send it part by part, each with the reply address at which to ask for the next. */
  parts: "_bkpr_parts"
} as const

export const changesAddress = (role: string, name: string): Address.Address =>
  Address.notification(role, `_sync.${name}.set`)

export const dumpAddress = (role: string, name: string): Address.Address => Address.request(role, `_sync.${name}.dump`)

export const dumpInbox = (clientId: string, name: string): Address.Address => Address.inbox(clientId, `sync-${name}`)

export const nextPartInbox = (clientId: string, name: string): Address.Address =>
  Address.inbox(clientId, `part-${name}`)

/** An entry as messages and files hold it. A null value is a deletion. */
export interface Row {
  readonly key: string
  readonly value: unknown
  readonly version: number
  /** Seconds since the epoch. */
  readonly time: number
  readonly writer: unknown
  /** The writer knew of no write by another member above this version. */
  readonly base?: number | undefined
}

/** Perl writes numbers as strings at times, and keys as numbers. */
export const toRow = (json: unknown): Row | undefined => {
  if (!Array.isArray(json) || json.length < 4) return undefined
  const [key, value, version, time, writer] = json as Array<unknown>
  const isScalar = (field: unknown): boolean => typeof field === "string" || typeof field === "number"
  if (!isScalar(key) || !isScalar(version) || !isScalar(time)) return undefined
  const row = { key: String(key), value, version: Number(version), time: Number(time), writer }
  return Number.isSafeInteger(row.version + 1) && Number.isFinite(row.time) ? row : undefined
}

/** Finds an integer that a double may round. It must not match a dated version, which nearly every row has. */
const MAYBE_UNSAFE = /[^\d.](?:\d{17}|9\d{15})/

/** Undefined where it is not JSON, or is nested too deeply. An integer that a double would round is a `LongInteger`. */
export const parse = (payload: Uint8Array | string): unknown => {
  try {
    if (typeof payload !== "string" && Prescan.scanIfLong(payload).tooDeep.length > 0) return undefined
    const text = typeof payload === "string" ? payload : toText(payload)
    const json: unknown = JSON.parse(text)
    return MAYBE_UNSAFE.test(text) ? LongInteger.restore(json, text) : json
  } catch {
    return undefined
  }
}

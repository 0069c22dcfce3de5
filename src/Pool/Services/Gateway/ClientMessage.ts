/** What a client has sent, as JSON or as a query: its size in memory, known before it is parsed, and its requests. */
import * as Prescan from "../../../Rpc/Codec/Json/Prescan.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"
import { fromList, fromQuery } from "./ParamsConversion.js"

/** A larger message is always refused. It is more than the budget, since most take far less than their estimate. */
export const MAX_BYTES: number = Math.floor(1.5 * MemoryLimits.heap.limit)

/** A larger message is not even parsed while the gateway is full. */
export const LARGE_BYTES: number = MemoryLimits.heap.limit / 2

/** About the most that V8 takes for each part of a parsed message. A key such as "34" makes an array that long. */
const [CONTAINER_BYTES, ITEM_BYTES, KEY_BYTES, INDEX_KEY_BYTES] = [56, 24, 80, 240]

/** For each byte of text: its string once parsed, and the text for the bus. */
const TEXT_BYTES = 3

/** For each `name=value` of a query: its strings, its list and its property. */
const PAIR_BYTES = 200

export interface Request {
  readonly id: RpcMessage.Id | undefined
  readonly method: string
  /** Whether the params depend on the method's JSON Schema. */
  readonly needsSchema: boolean
  readonly params: (schema: unknown) => unknown
}

export type Member = Request | RpcMessage.Malformed

export interface Message {
  /** About the most that it takes, parsed and printed again for the bus. Both are held until it is answered. */
  readonly bytes: number
  readonly parse: () => Member | Array<Member>
}

const memberOf = (member: RpcMessage.Request | RpcMessage.Malformed): Member => {
  if (member instanceof RpcMessage.Malformed) return member
  const { id, method } = member
  if (typeof member.params !== "object") {
    return new RpcMessage.Malformed(new RpcError.InvalidRequest({ data: `"params" must be an array or an object` }), id)
  }
  const params = member.exactParams?.() ?? member.params
  const isList = Array.isArray(params)
  return { id, method, needsSchema: isList, params: (schema) => isList ? fromList(params, schema) : params }
}

const estimate = (length: number, { commas, containers, indexKeys, keys }: Prescan.ScanResult): number =>
  length * TEXT_BYTES + containers * CONTAINER_BYTES + commas * ITEM_BYTES + keys * KEY_BYTES
  + indexKeys * INDEX_KEY_BYTES

/** What is over the limits of a batch or of nesting is never parsed, and takes only its bytes. */
const bytesOf = (payload: Uint8Array, scan: Prescan.ScanResult, maxBatch: number): number =>
  scan.members > maxBatch ? payload.length : scan.tooDeep.reduce(
    (bytes, { end, start }) =>
      bytes + (end - start) - estimate(end - start, Prescan.scan(payload.subarray(start, end))),
    estimate(payload.length, scan)
  )

export const ofJson = (payload: Uint8Array, maxBatch: number): Message => {
  const scan = Prescan.scan(payload)
  return {
    bytes: bytesOf(payload, scan, maxBatch),
    parse: () => {
      const parsed = RpcMessage.parseRequest(payload, maxBatch, scan)
      return Array.isArray(parsed) ? parsed.map(memberOf) : memberOf(parsed)
    }
  }
}

export const ofQuery = (method: string, query: string): Message => {
  let pairs = 1
  for (let at = query.indexOf("&"); at >= 0; at = query.indexOf("&", at + 1)) pairs++
  const params = (schema: unknown): unknown => fromQuery(new URLSearchParams(query), schema)
  return {
    bytes: 2 * MemoryLimits.ofText(query.length) + pairs * PAIR_BYTES,
    parse: () => ({ id: RpcMessage.NULL_ID, method, needsSchema: true, params })
  }
}

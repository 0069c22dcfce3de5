/** What a client has sent, as JSON or as a query: its size in memory, known before it is parsed, and its requests. */
import * as Prescan from "../../../Rpc/Codec/Json/Prescan.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"
import * as ParamsConversion from "./ParamsConversion.js"

/** More than the budget, since most messages take far less than their estimate. */
export const MAX_BYTES: number = Math.floor(1.5 * MemoryLimits.heap.limit)

/** About the most that V8 takes for each part of a parsed message. A key such as "34" brings a list that long. */
const [CONTAINER_BYTES, ITEM_BYTES, KEY_BYTES, INDEX_KEY_BYTES] = [56, 24, 80, 240]

/** For each byte of text: its string once parsed, and the text for the bus. */
const TEXT_BYTES = 3

/** For each `name=value` of a query: its strings, its list and its property. */
const PAIR_BYTES = 200

export class Request {
  constructor(
    readonly id: RpcMessage.Id | undefined,
    readonly method: string,
    /** Whether the params depend on the method's JSON Schema. */
    readonly needsSchema: boolean,
    readonly params: (schema: unknown) => unknown
  ) {}
}

export type Member = Request | RpcMessage.Malformed

export interface Message {
  /** About the most that it takes, parsed and printed again for the bus. Both are held until it is answered. */
  readonly bytes: number
  parse(): Member | Array<Member>
}

/** Whether even an idle gateway has no room for it. */
export const isOversized = ({ bytes }: Message): boolean => bytes > MAX_BYTES

/** Whether parsing it could be too much for a gateway that is full. */
export const isLarge = ({ bytes }: Message): boolean => bytes > MemoryLimits.heap.limit / 2

const memberOf = (member: RpcMessage.Request | RpcMessage.Malformed): Member => {
  if (member instanceof RpcMessage.Malformed) return member
  const { id, method } = member
  if (typeof member.params !== "object") {
    return new RpcMessage.Malformed(new RpcError.InvalidRequest({ data: `"params" must be an array or an object` }), id)
  }
  const params = member.exactParams?.() ?? member.params
  return Array.isArray(params)
    ? new Request(id, method, true, (schema) => ParamsConversion.fromList(params, schema))
    : new Request(id, method, false, () => params)
}

const estimate = (length: number, { commas, containers, indexKeys, keys }: Prescan.ScanResult): number =>
  length * TEXT_BYTES + containers * CONTAINER_BYTES + commas * ITEM_BYTES + keys * KEY_BYTES
  + indexKeys * INDEX_KEY_BYTES

/** What is over the limits of a batch or of nesting is never parsed, and takes only its bytes. */
const bytesOf = (payload: Uint8Array, outline: Prescan.ScanResult, maxBatch: number): number =>
  outline.members > maxBatch ? payload.length : outline.tooDeep.reduce(
    (bytes, { end, start }) =>
      bytes + (end - start) - estimate(end - start, Prescan.scan(payload.subarray(start, end))),
    estimate(payload.length, outline)
  )

export const ofJson = (payload: Uint8Array, maxBatch: number): Message => {
  const outline = Prescan.scan(payload)
  return {
    bytes: bytesOf(payload, outline, maxBatch),
    parse: () => {
      const parsed = RpcMessage.parseRequest(payload, maxBatch, outline)
      return Array.isArray(parsed) ? parsed.map(memberOf) : memberOf(parsed)
    }
  }
}

export const ofQuery = (method: string, query: string): Message => {
  let pairs = 1
  for (let at = query.indexOf("&"); at >= 0; at = query.indexOf("&", at + 1)) pairs++
  return {
    bytes: 2 * MemoryLimits.ofText(query.length) + pairs * PAIR_BYTES,
    parse: () =>
      new Request(RpcMessage.NULL_ID, method, true, (schema) => ParamsConversion.fromQuery(new URLSearchParams(query), schema))
  }
}

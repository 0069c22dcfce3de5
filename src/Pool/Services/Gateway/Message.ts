/** What a client has sent, as JSON or as a query: its size in memory, known before it is parsed, and its requests. */
import * as JsonRpc from "../../../Rpc/JsonRpc.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import * as Memory from "./Memory.js"
import * as Params from "./Params.js"

/** More than the budget, since most messages take far less than their estimate. */
export const MAX_BYTES: number = 2 * Memory.heap.limit

/** For each `name=value` of a query: its strings, its list and its property. */
const PAIR_BYTES = 200

export class Request {
  constructor(
    readonly id: JsonRpc.Id | undefined,
    readonly method: string,
    /** Whether the params depend on the method's JSON Schema. */
    readonly needsSchema: boolean,
    readonly params: (schema: unknown) => unknown
  ) {}
}

export type Member = Request | JsonRpc.Malformed

export interface Message {
  /** What it takes at most, parsed and printed again for the bus. Both are held until it is answered. */
  readonly bytes: number
  parse(): Member | Array<Member>
}

/** Whether even an idle gateway has no room for it. */
export const isOversized = ({ bytes }: Message): boolean => bytes > MAX_BYTES

/** Whether parsing it could be too much for a gateway that is full. */
export const isLarge = ({ bytes }: Message): boolean => bytes > Memory.heap.limit / 2

const memberOf = (member: JsonRpc.Request | JsonRpc.Malformed): Member => {
  if (member instanceof JsonRpc.Malformed) return member
  const { id, method, params } = member
  if (Array.isArray(params)) return new Request(id, method, true, (schema) => Params.fromList(params, schema))
  if (typeof params === "object") return new Request(id, method, false, () => params)
  return new JsonRpc.Malformed(new RpcError.InvalidRequest({ data: `"params" must be an array or an object` }), id)
}

export const ofJson = (payload: Uint8Array, maxBatch: number): Message => ({
  bytes: Memory.ofText(payload.length) + payload.reduce((n, b) => n + (b === 0x7b ? 80 : 1), 0),
  parse: () => {
    const parsed = JsonRpc.parseRequest(payload, maxBatch)
    return Array.isArray(parsed) ? parsed.map(memberOf) : memberOf(parsed)
  }
})

export const ofQuery = (method: string, query: string): Message => {
  let pairs = 1
  for (let at = query.indexOf("&"); at >= 0; at = query.indexOf("&", at + 1)) pairs++
  return {
    bytes: 2 * Memory.ofText(query.length) + pairs * PAIR_BYTES,
    parse: () =>
      new Request(JsonRpc.NULL_ID, method, true, (schema) => Params.fromQuery(new URLSearchParams(query), schema))
  }
}

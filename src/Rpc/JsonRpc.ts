/** JSON-RPC 2.0 messages as text, with no transport. */
import { toText } from "../Bus/Wire/Bytes.js"
import { digits } from "./Digits.js"
import * as RpcError from "./RpcError.js"
import { STANDARD, type StandardError, type Tag } from "./StandardError.js"

/** Perl's JSON parser stops at the same depth. */
export const MAX_DEPTH = 512
export const MAX_BATCH = 1000

/** An id as its JSON text, so that it goes back exactly as it came. */
export type Id = string

export const NULL_ID: Id = "null"

export interface Request {
  readonly method: string
  readonly params: unknown
  /** Absent in fire and forget, and in notifications. */
  readonly id: Id | undefined
}

/** Something in a request's place that is not one. */
export class Malformed {
  constructor(readonly error: StandardError, readonly id: Id = NULL_ID, readonly isOverLimit: boolean = false) {}
}

export interface ErrorObject {
  readonly code: number
  readonly message: string
  readonly data?: unknown
}

type Json = Readonly<Record<string, unknown>>

export const isObject = (value: unknown): value is Json =>
  typeof value === "object" && value !== null && !Array.isArray(value)

const isDeeper = (value: unknown, depth: number): boolean =>
  typeof value === "object" && value !== null
  && (depth === 0 || (Array.isArray(value) ? value : Object.values(value)).some((item) => isDeeper(item, depth - 1)))

/** Text too short to hold that many brackets needs no look. */
const isTooDeep = (value: unknown, text: string): boolean => text.length > MAX_DEPTH * 2 && isDeeper(value, MAX_DEPTH)

const TOO_DEEP = `nested deeper than ${MAX_DEPTH} levels`

/** A double rounds a long id, so its digits are taken from the text: for each value, in their order there. */
const digitsIn = (text: string): (id: number) => Id => {
  let found: Map<number, Array<string>> | undefined
  return (id) => {
    if (found === undefined) {
      found = new Map()
      for (const [, written] of text.matchAll(/"id"\s*:\s*(-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)/g)) {
        if (found.get(Number(written))?.push(written!) === undefined) found.set(Number(written), [written!])
      }
    }
    return found.get(id)?.shift() ?? JSON.stringify(id)
  }
}

const invalid = (data: string, id?: Id, isOverLimit?: boolean): Malformed =>
  new Malformed(new RpcError.InvalidRequest({ data }), id, isOverLimit)

const toRequest = (value: unknown, text: string, digitsOf?: (id: number) => Id): Request | Malformed => {
  if (!isObject(value)) return invalid("expected an object")
  let id: Id | undefined
  if (typeof value.id === "number")
    id = Number.isSafeInteger(value.id) ? digits(value.id) : (digitsOf ?? digitsIn(text))(value.id)
  else if (typeof value.id === "string" || value.id === null) id = JSON.stringify(value.id)
  else if (value.id !== undefined) return invalid(`"id" must be a string, a number or null`)
  if (value.jsonrpc !== "2.0") return invalid(`"jsonrpc" must be "2.0"`, id)
  if (typeof value.method !== "string") return invalid(`"method" must be a string`, id)
  if (isTooDeep(value, text)) return invalid(TOO_DEEP, id, true)
  return { method: value.method, params: value.params ?? null, id }
}

/** A request, or the members of a batch. */
export const parseRequest = (
  payload: Uint8Array,
  maxBatch: number = MAX_BATCH
): Request | Malformed | Array<Request | Malformed> => {
  let text: string, value: unknown
  try {
    value = JSON.parse(text = toText(payload))
  } catch (cause) {
    // The parser's own message quotes the text, which may hold a secret.
    return new Malformed(new RpcError.ParseError({ data: cause instanceof SyntaxError ? "not JSON" : "not UTF-8" }))
  }
  if (!Array.isArray(value)) return toRequest(value, text)
  if (value.length === 0) return invalid("the batch is empty")
  if (value.length > maxBatch) return invalid(`a batch holds at most ${maxBatch} requests`, NULL_ID, true)
  const digitsOf = digitsIn(text)
  return value.map((member) => toRequest(member, text, digitsOf))
}

/** What came to a client: a response, a notification, or, as undefined, nothing that it could match. */
export type Incoming = { readonly id: unknown, readonly body: Json, readonly text: string } | undefined

export const parseIncoming = (payload: Uint8Array): Incoming => {
  try {
    const text = toText(payload)
    const body: unknown = JSON.parse(text)
    return isObject(body) ? { id: body.id, body, text } : undefined
  } catch {
    return undefined
  }
}

export const notificationOf = ({ body, text }: NonNullable<Incoming>): Request | undefined => {
  const request = toRequest(body, text)
  return request instanceof Malformed || request.id !== undefined ? undefined : request
}

const TAGS: ReadonlyMap<number, Tag> = new Map(Object.entries(STANDARD).map(([tag, { code }]) => [code, tag as Tag]))

export const isStandardCode = (code: number): boolean => TAGS.has(code)

const invalidResponse = (method: string, data: string): RpcError.CallError =>
  new RpcError.InvalidResponse({ method, data })

/** The error of a response, or undefined where it has a result. */
export const errorOf = ({ body, text }: NonNullable<Incoming>, method: string): RpcError.CallError | undefined => {
  if (isTooDeep(body, text)) return invalidResponse(method, TOO_DEEP)
  const error = body.error ?? undefined
  if (error === undefined)
    return "result" in body ? undefined : invalidResponse(method, `it has neither "result" nor "error"`)
  // Perl writes numbers as strings at times.
  const code = isObject(error) && (typeof error.code === "number" || typeof error.code === "string")
    ? Number(error.code)
    : NaN
  if (!isObject(error) || !Number.isInteger(code))
    return invalidResponse(method, `its "error" has no whole number as "code"`)
  const message = typeof error.message === "string" ? error.message : JSON.stringify(error.message ?? "")
  const tag = TAGS.get(code)
  if (tag === undefined) return new RpcError.ApplicationError({ code, message, data: error.data })
  const isUsual = message.toLowerCase() === STANDARD[tag].title.toLowerCase()
  return new RpcError[tag]({ method, data: error.data, message: isUsual ? undefined : message })
}

/** Throws where JSON cannot hold the value: a bigint, or a cycle. */
export const stringify = (value: unknown): string => JSON.stringify(value) ?? "null"

/** Whether JSON text is an array or an object, as the standard asks of params. */
export const isStructured = (text: string): boolean => text[0] === "{" || text[0] === "["

/** `method` is a checked name, which needs no escaping, and `params` is JSON text. */
export const printRequest = (method: string, params: string, id?: number): string =>
  `{"jsonrpc":"2.0","method":"${method}","params":${params}${id === undefined ? "" : `,"id":${digits(id)}`}}`

export const printResult = (id: Id, result: string): string => `{"jsonrpc":"2.0","id":${id},"result":${result}}`

/** Throws as `stringify` does. */
export const printError = (id: Id, error: ErrorObject | StandardError): string => {
  const message = "title" in error ? error.title : error.message
  return `{"jsonrpc":"2.0","id":${id},"error":${stringify({ code: error.code, message, data: error.data ?? null })}}`
}

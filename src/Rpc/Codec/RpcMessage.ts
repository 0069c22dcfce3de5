/** Parses and prints JSON-RPC 2.0 messages, for every transport. */
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import { quote } from "../../Bus/internal/SafeText.js"
import { STANDARD, type StandardError, type Tag } from "../internal/StandardError.js"
import * as RpcError from "../RpcError.js"
import * as LongInteger from "./Json/LongInteger.js"
import * as Prescan from "./Json/Prescan.js"
import { print } from "./Json/Stringify.js"

export const MAX_BATCH = 1000

/** An id as its JSON text, so that it goes back exactly as it came. */
export type Id = string

export const NULL_ID: Id = "null"

export interface Request {
  readonly method: string
  readonly params: unknown
  /** Absent in fire and forget, and in notifications. */
  readonly id: Id | undefined
  /** Gives the params with a `LongInteger` for each integer that `params` rounds. Absent where there is none. */
  readonly exactParams?: (() => unknown) | undefined
}

/** Something in a request's place that is not one. */
export class Malformed {
  constructor(readonly error: StandardError, readonly id: Id = NULL_ID, readonly isOverLimit: boolean = false) {}
}

export interface ErrorObject {
  readonly code: number | string
  readonly message: string
  readonly data?: unknown
}

type Json = Readonly<Record<string, unknown>>

export const isObject: (value: unknown) => value is Json = Predicate.isRecord

const TOO_DEEP = `nested deeper than ${Prescan.MAX_DEPTH} levels`

/** A double rounds a long id, so this finds its digits in the text. Ids that round alike are given out in order. */
const exactIdReader = (text: string): (id: number) => Id => {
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

const tooMany = (maxBatch: number): Malformed => invalid(`a batch holds at most ${maxBatch} requests`, NULL_ID, true)

const toRequest = (
  value: unknown,
  exactId: (id: number) => Id,
  isTooDeep: boolean,
  exact: (() => unknown) | undefined
): Request | Malformed => {
  if (!isObject(value)) return invalid("expected an object")
  let id: Id | undefined
  if (typeof value.id === "number") id = Number.isSafeInteger(value.id) ? `${value.id}` : exactId(value.id)
  else if (typeof value.id === "string" || value.id === null) id = JSON.stringify(value.id)
  else if (value.id !== undefined) return invalid(`"id" must be a string, a number or null`)
  if (isTooDeep) return invalid(TOO_DEEP, id, true)
  if (value.jsonrpc !== "2.0") return invalid(`"jsonrpc" must be "2.0"`, id)
  if (typeof value.method !== "string") return invalid(`"method" must be a string`, id)
  const exactParams = exact && ((): unknown => (exact() as Json).params ?? null)
  return { method: value.method, params: value.params ?? null, id, exactParams }
}

/** A parsed message. */
export interface Parsed {
  readonly value: unknown
  readonly text: string
  readonly scanned: Prescan.ScanResult
}

/** What is nested too deeply is not parsed. The parser's own error is dropped: it may quote a secret in the text. */
export const parse = (payload: Uint8Array, scanned: Prescan.ScanResult): Parsed | "not JSON" | "not UTF-8" => {
  try {
    const text = Prescan.textToParse(payload, scanned)
    return { value: JSON.parse(text), text, scanned }
  } catch (cause) {
    return cause instanceof SyntaxError ? "not JSON" : "not UTF-8"
  }
}

/** `index` is that of a batch's member, or 0. */
export const isTooDeep = ({ scanned }: Parsed, index: number): boolean =>
  scanned.tooDeep.some((member) => member.index === index)

/** Gives the value with its long integers, which it reads at the first call. Undefined where it has none. */
export const exactOf = ({ text, value }: Parsed): (() => unknown) | undefined => {
  if (!LongInteger.mayOccurIn(text)) return undefined
  let exact: unknown
  return () => exact ??= LongInteger.restore(value, text)
}

/** A request, or the members of a batch. A message over the limits is refused before it is parsed. */
export const parseRequest = (
  payload: Uint8Array,
  maxBatch: number = MAX_BATCH,
  scanned: Prescan.ScanResult = Prescan.scanIfLong(payload)
): Request | Malformed | Array<Request | Malformed> => {
  if (scanned.members > maxBatch) return tooMany(maxBatch)
  const parsed = parse(payload, scanned)
  if (typeof parsed === "string") return new Malformed(new RpcError.ParseError({ data: parsed }))
  const { text, value } = parsed
  const exact = exactOf(parsed)
  const exactId = exactIdReader(text)
  if (!Array.isArray(value)) return toRequest(value, exactId, isTooDeep(parsed, 0), exact)
  if (value.length === 0) return invalid("the batch is empty")
  if (value.length > maxBatch) return tooMany(maxBatch)
  return value.map((member, index) =>
    toRequest(member, exactId, isTooDeep(parsed, index), exact && (() => (exact() as Array<unknown>)[index]))
  )
}

/** A response or a notification that came to a client. Undefined for a message that is not a JSON object. */
export type Incoming = {
  readonly id: unknown
  readonly body: Json
  readonly text: string
  readonly isTooDeep: boolean
} | undefined

export const parseIncoming = (payload: Uint8Array): Incoming => {
  const scanned = Prescan.scanIfLong(payload)
  if (scanned.members > 0) return undefined
  const parsed = parse(payload, scanned)
  if (typeof parsed === "string" || !isObject(parsed.value)) return undefined
  return { id: parsed.value.id, body: parsed.value, text: parsed.text, isTooDeep: isTooDeep(parsed, 0) }
}

/** The same message, with a `LongInteger` for each integer that parsing has rounded. */
export const exactly = (incoming: NonNullable<Incoming>): NonNullable<Incoming> =>
  ({ ...incoming, body: LongInteger.restore(incoming.body, incoming.text) })

export const notificationOf = ({ body, isTooDeep, text }: NonNullable<Incoming>): Request | undefined => {
  const request = toRequest(body, exactIdReader(text), isTooDeep, undefined)
  return request instanceof Malformed || request.id !== undefined ? undefined : request
}

const TAGS: ReadonlyMap<number, Tag> = new Map(Object.entries(STANDARD).map(([tag, { code }]) => [code, tag as Tag]))

export const isStandardCode = (code: number): boolean => TAGS.has(code)

const invalidResponse = (method: string, data: string): RpcError.CallError =>
  new RpcError.InvalidResponse({ method, data })

const textOf = (message: unknown): string =>
  typeof message === "string" ? message : Either.getOrElse(Either.try(() => stringify(message ?? "")), () => "")

/** Perl writes numbers as strings at times. A code such as "22E02" or "007" is no number, though. */
const codeOf = (code: unknown): unknown => {
  if (code instanceof LongInteger.LongInteger) return code.toJSON()
  return typeof code === "string" && /^-?(?:0|[1-9]\d{0,14})$/.test(code) ? Number(code) : code
}

/** The error of a response, or undefined where it has a result. */
export const errorOf = ({ body, isTooDeep }: NonNullable<Incoming>, method: string): RpcError.CallError | undefined => {
  if (isTooDeep) return invalidResponse(method, TOO_DEEP)
  const error = body.error ?? undefined
  if (error === undefined)
    return "result" in body ? undefined : invalidResponse(method, `it has neither "result" nor "error"`)
  const code = isObject(error) ? codeOf(error.code) : undefined
  const message = textOf(isObject(error) ? error.message : error)
  const data = isObject(error) ? error.data : undefined
  if (typeof code === "string") return new RpcError.TextCodeError({ code, message, data })
  if (typeof code !== "number" || !Number.isInteger(code)) {
    return invalidResponse(method, `its "error" has no whole number or text as "code", and says ${quote(message, 500)}`)
  }
  const tag = TAGS.get(code)
  if (tag === undefined) return new RpcError.ApplicationError({ code, message, data })
  const isUsual = message.toLowerCase() === STANDARD[tag].title.toLowerCase()
  return new RpcError[tag]({ method, data, message: isUsual ? undefined : message })
}

/** Throws where JSON cannot hold the value, with its path. */
export const stringify = (value: unknown): string => print(value)

/** For an error object, whose `data` often holds the `Error` that was its cause. Throws as `stringify` does. */
export const stringifyError = (error: ErrorObject): string => print(error, { takesErrors: true })

/** Whether JSON text is an array or an object, as the standard asks of params. */
export const isStructured = (text: string): boolean => text[0] === "{" || text[0] === "["

/** `method` is a checked name, which needs no escaping, and `params` is JSON text. */
export const printRequest = (method: string, params: string, id?: number): string =>
  `{"jsonrpc":"2.0","method":"${method}","params":${params}${id === undefined ? "" : `,"id":${id}`}}`

export const printResult = (id: Id, result: string): string => `{"jsonrpc":"2.0","id":${id},"result":${result}}`

/** Throws as `stringify` does. */
export const printError = (id: Id, error: ErrorObject | StandardError): string => {
  const message = "title" in error ? error.title : error.message
  const text = stringifyError({ code: error.code, message, data: error.data ?? null })
  return `{"jsonrpc":"2.0","id":${id},"error":${text}}`
}

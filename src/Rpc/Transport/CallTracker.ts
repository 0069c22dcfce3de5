/** A JSON-RPC 2.0 client that does no I/O: it numbers calls, prints them, and matches responses to them. */
import { fromText } from "../../Bus/internal/Bytes.js"
import { MAX_DEPTH, scanIfLong } from "../Codec/Json/Prescan.js"
import * as RpcMessage from "../Codec/RpcMessage.js"
import * as RpcError from "../RpcError.js"

/** The params of a request made with `makeCore`. JSON-RPC allows only an array, by position, or an object, by name. */
export type Params = ReadonlyArray<unknown> | Readonly<Record<string, unknown>>

/** A request or a batch that a `Core` has built. Send its `text` to the server yourself. */
export interface Message {
  /** The JSON text, with no newline at its end. */
  readonly text: string
}

/** A request from `core.call`, which expects a response. Keep it to recognize that response, or to cancel it. */
export interface Call extends Message {
  /** Its JSON-RPC id. Each `Core` counts from 1. */
  readonly id: number
  /** The name of the method that it calls. */
  readonly method: string
}

/** One result, failure or notification that `core.receive` has found in a server's message. Narrow it by `_tag`. */
export type Received =
  | {
    readonly _tag: "Result"
    /** The call that this answers: the very object that `core.call` returned. */
    readonly call: Call
    /** The JSON that the server answered. No schema has checked it. */
    readonly result: unknown
  }
  | {
    readonly _tag: "Failure"
    /** The call that failed. Undefined if the server's message does not tell which. */
    readonly call: Call | undefined
    /** The server's error, or `InvalidResponse` if its message is malformed. */
    readonly error: RpcError.CallError
  }
  | {
    readonly _tag: "Notification"
    /** The name of the notification. */
    readonly method: string
    /** Its params, or null if it has none. */
    readonly params: unknown
  }

/**
 * What `makeCore` returns: it builds the requests to one server, and matches responses to them. Building a request
 * throws a `TypeError` if JSON-RPC does not allow it.
 */
export interface Core {
  /** Builds a call with a new id. The call is pending until it is answered or cancelled. */
  call(method: string, params?: Params): Call
  /** Builds a request with no id, which the server does not answer. */
  notification(method: string, params?: Params): Message
  /** Joins one or more calls and notifications into one message. */
  batch(messages: ReadonlyArray<Message>): Message
  /**
   * Reads a response, a notification or a batch: as text, as bytes, or already parsed. It never throws: a malformed one
   * is an `InvalidResponse`.
   */
  receive(message: unknown): ReadonlyArray<Received>
  /** Forgets a call, so that its response is ignored. The server is not told. Returns whether it was pending. */
  cancel(call: Call): boolean
  /** The calls that are neither answered nor cancelled, oldest first. */
  pending(): ReadonlyArray<Call>
}

type Body = NonNullable<RpcMessage.Incoming>["body"]

const BOM: ReadonlyArray<number> = [0xef, 0xbb, 0xbf]

const TOO_MANY = "a batch of far more responses than there were calls"

const membersOf = (value: unknown): ReadonlyArray<unknown> => Array.isArray(value) ? value : [value]

const isDeeper = (value: unknown, depth: number): boolean =>
  typeof value === "object" && value !== null
  && (depth === 0 || (Array.isArray(value) ? value : Object.values(value)).some((item) => isDeeper(item, depth - 1)))

const malformed = (data: string, call?: Call): Received => ({
  _tag: "Failure",
  call,
  error: new RpcError.InvalidResponse({ method: call?.method, data })
})

const paramsText = (params: Params | undefined): string | undefined => {
  if (params === undefined) return undefined
  const text = RpcMessage.stringify(params)
  if (!RpcMessage.isStructured(text)) throw new TypeError("JSON-RPC params are an array or an object, or left out")
  return text
}

const print = (method: string, params: string | undefined, id?: number): string => {
  if (typeof method !== "string" || method === "") throw new TypeError("A JSON-RPC method needs a name")
  const rest = (params === undefined ? "" : `,"params":${params}`) + (id === undefined ? "" : `,"id":${id}`)
  return `{"jsonrpc":"2.0","method":${JSON.stringify(method)}${rest}}`
}

/** The transports use `rawCall` and `rawNotification`, since their params are JSON text already. */
export class CallTracker implements Core {
  private readonly byId: Map<number, Call> = new Map()
  private lastId: number = 0
  private readonly exactCalls: WeakSet<Call> = new WeakSet()

  /** An exact notification or result has a `LongInteger` for each integer that a double would round. */
  constructor(private readonly hasExactNotifications: boolean = false) {}

  rawCall(method: string, params: string | undefined, isExact: boolean = false): Call {
    const call = { text: print(method, params, this.lastId + 1), id: ++this.lastId, method }
    this.byId.set(call.id, call)
    if (isExact) this.exactCalls.add(call)
    return call
  }

  rawNotification(method: string, params: string | undefined): Message {
    return { text: print(method, params) }
  }

  call(method: string, params?: Params): Call {
    return this.rawCall(method, paramsText(params))
  }

  notification(method: string, params?: Params): Message {
    return this.rawNotification(method, paramsText(params))
  }

  batch(messages: ReadonlyArray<Message>): Message {
    if (messages.length === 0 || messages.some(({ text }) => text.startsWith("["))) {
      throw new TypeError("A batch holds one or more calls and notifications, and no other batch")
    }
    return { text: `[${messages.map(({ text }) => text).join(",")}]` }
  }

  receive(input: unknown): ReadonlyArray<Received> {
    if (typeof input === "string") return this.read(fromText(input))
    if (input instanceof ArrayBuffer) return this.read(new Uint8Array(input))
    if (input instanceof Uint8Array) return this.read(input)
    return this.matchAll(input, (body) => isDeeper(body, MAX_DEPTH), undefined)
  }

  cancel(call: Call): boolean {
    return this.byId.get(call.id) === call && this.byId.delete(call.id)
  }

  pending(): ReadonlyArray<Call> {
    return [...this.byId.values()]
  }

  /** A batch may answer each call that was ever made, and hold some notifications. */
  private get maxBatch(): number {
    return this.lastId + RpcMessage.MAX_BATCH
  }

  private read(bytes: Uint8Array): ReadonlyArray<Received> {
    const payload = BOM.every((byte, index) => bytes[index] === byte) ? bytes.subarray(BOM.length) : bytes
    const scanned = scanIfLong(payload)
    if (scanned.members > this.maxBatch) return [malformed(TOO_MANY)]
    const parsed = RpcMessage.parse(payload, scanned)
    if (typeof parsed === "string") return [malformed(parsed)]
    return this.matchAll(parsed.value, (_, index) => RpcMessage.isTooDeep(parsed, index), RpcMessage.exactOf(parsed))
  }

  private matchAll(
    value: unknown,
    isTooDeep: (body: Body, index: number) => boolean,
    exact: (() => unknown) | undefined
  ): ReadonlyArray<Received> {
    const members = membersOf(value)
    if (members.length === 0) return [malformed("an empty batch")]
    if (members.length > this.maxBatch) return [malformed(TOO_MANY)]
    return members.flatMap((body, index) =>
      RpcMessage.isObject(body)
        ? this.match(body, isTooDeep(body, index), () => exact ? membersOf(exact())[index] as Body : body)
        : [malformed("expected an object")]
    )
  }

  private match(body: Body, isTooDeep: boolean, exact: () => Body): ReadonlyArray<Received> {
    const incoming = { id: body.id, body, text: "", isTooDeep }
    // Of a text that is too deep, only the id is parsed. One without an id was a notification.
    if (isTooDeep && body.id === undefined) return []
    if (typeof body.method === "string" && !("result" in body || "error" in body)) {
      // With an id it is the server's own call, whose id says nothing about ours.
      const sent = RpcMessage.notificationOf(this.hasExactNotifications ? { ...incoming, body: exact() } : incoming)
      return sent === undefined ? [] : [{ _tag: "Notification", method: sent.method, params: sent.params }]
    }
    if (body.id === undefined || body.id === null) {
      const error = RpcMessage.isObject(body.error) ? RpcMessage.errorOf(incoming, "") : undefined
      return [error === undefined ? malformed(`it has no "id"`) : { _tag: "Failure", call: undefined, error }]
    }
    // Perl writes numbers as strings at times.
    const id = typeof body.id === "number" || typeof body.id === "string" ? Number(body.id) : NaN
    if (!Number.isInteger(id) || id < 1 || id > this.lastId) return [malformed(`no call has had its "id"`)]
    const call = this.byId.get(id)
    if (call === undefined) return []
    this.byId.delete(id)
    if (!isTooDeep && body.jsonrpc !== "2.0") return [malformed(`"jsonrpc" must be "2.0"`, call)]
    if ((body.error ?? null) !== null && (body.result ?? null) !== null) {
      return [malformed(`it has both "result" and "error"`, call)]
    }
    const answer = this.exactCalls.has(call) ? exact() : body
    const error = RpcMessage.errorOf({ ...incoming, body: answer }, call.method)
    return [error === undefined ? { _tag: "Result", call, result: answer.result } : { _tag: "Failure", call, error }]
  }
}

/**
 * Makes a JSON-RPC 2.0 client that does no I/O and has no timeouts: you send its texts, and give it the replies.
 *
 * Use it to send a batch, or for a transport of your own, such as a WebSocket or a child process. Otherwise use
 * `Client` with `layerHttp` or a bus.
 *
 * @example
 * ```ts
 * import { JsonRpc } from "effect-beekeeper"
 *
 * const core = JsonRpc.makeCore()
 * const batch = core.batch([core.call("maths.add", [1, 2]), core.call("maths.add", [3, 4])])
 *
 * const response = await fetch("http://127.0.0.1:8000/jsonrpc", { method: "POST", body: batch.text })
 * for (const received of core.receive(await response.text())) {
 *   if (received._tag === "Result") console.log(received.call.id, received.result)
 * }
 * ```
 */
export const makeCore = (): Core => new CallTracker()

/** A JSON-RPC 2.0 client with no transport: it makes texts to send, and reads those that come back. */
import { toText } from "../../Bus/Wire/Bytes.js"
import * as JsonRpc from "../JsonRpc.js"
import * as RpcError from "../RpcError.js"

/** Listed or named. */
export type Params = ReadonlyArray<unknown> | Readonly<Record<string, unknown>>

/** Something to send. */
export interface Message {
  readonly text: string
}

/** A message that awaits a response. */
export interface Call extends Message {
  readonly id: number
  readonly method: string
}

/** One thing that a server has sent. A `Failure` has no `call` where the server did not say which it means. */
export type Received =
  | { readonly _tag: "Result", readonly call: Call, readonly result: unknown }
  | { readonly _tag: "Failure", readonly call: Call | undefined, readonly error: RpcError.CallError }
  | { readonly _tag: "Notification", readonly method: string, readonly params: unknown }

/** The calls made to one server. Building a message throws a `TypeError` where the standard does not allow it. */
export interface Core {
  /** It is pending until it is answered or cancelled. */
  call(method: string, params?: Params): Call
  notification(method: string, params?: Params): Message
  /** Calls and notifications as one message. */
  batch(messages: ReadonlyArray<Message>): Message
  /** Reads a response, a notification or a batch. It never throws: a malformed one is an `InvalidResponse`. */
  receive(text: string | Uint8Array): ReadonlyArray<Received>
  /** Its response will be ignored. Returns whether it was pending. */
  cancel(call: Call): boolean
  /** Oldest first. */
  pending(): ReadonlyArray<Call>
}

const malformed = (data: string, call?: Call): Received => ({
  _tag: "Failure",
  call,
  error: new RpcError.InvalidResponse({ method: call?.method, data })
})

const paramsText = (params: Params | undefined): string | undefined => {
  if (params === undefined) return undefined
  const text = JsonRpc.stringify(params)
  if (!JsonRpc.isStructured(text)) throw new TypeError("JSON-RPC params are an array or an object, or left out")
  return text
}

const print = (method: string, params: string | undefined, id?: number): string => {
  if (typeof method !== "string" || method === "") throw new TypeError("A JSON-RPC method needs a name")
  const rest = (params === undefined ? "" : `,"params":${params}`) + (id === undefined ? "" : `,"id":${id}`)
  return `{"jsonrpc":"2.0","method":${JSON.stringify(method)}${rest}}`
}

/** The transports, whose params are JSON text already, use `open` and `tell`. */
export class Calls implements Core {
  private readonly byId: Map<number, Call> = new Map()
  private lastId: number = 0

  open(method: string, params: string | undefined): Call {
    const call = { text: print(method, params, this.lastId + 1), id: ++this.lastId, method }
    this.byId.set(call.id, call)
    return call
  }

  tell(method: string, params: string | undefined): Message {
    return { text: print(method, params) }
  }

  call(method: string, params?: Params): Call {
    return this.open(method, paramsText(params))
  }

  notification(method: string, params?: Params): Message {
    return this.tell(method, paramsText(params))
  }

  batch(messages: ReadonlyArray<Message>): Message {
    if (messages.length === 0 || messages.some(({ text }) => text.startsWith("["))) {
      throw new TypeError("A batch holds one or more calls and notifications, and no other batch")
    }
    return { text: `[${messages.map(({ text }) => text).join(",")}]` }
  }

  receive(input: string | Uint8Array): ReadonlyArray<Received> {
    let text: string, value: unknown
    try {
      text = typeof input === "string" ? input : toText(input)
      value = JSON.parse(text.replace(/^\uFEFF/, ""))
    } catch (cause) {
      return [malformed(cause instanceof SyntaxError ? "not JSON" : "not UTF-8")]
    }
    if (!Array.isArray(value)) return this.match(value, text)
    return value.length === 0 ? [malformed("an empty batch")] : value.flatMap((member) => this.match(member, text))
  }

  cancel(call: Call): boolean {
    return this.byId.get(call.id) === call && this.byId.delete(call.id)
  }

  pending(): ReadonlyArray<Call> {
    return [...this.byId.values()]
  }

  private match(body: unknown, text: string): ReadonlyArray<Received> {
    if (!JsonRpc.isObject(body)) return [malformed("expected an object")]
    const incoming = { id: body.id, body, text }
    if (typeof body.method === "string" && !("result" in body || "error" in body)) {
      // With an id it is the server's own call, whose id says nothing about ours.
      const sent = JsonRpc.notificationOf(incoming)
      return sent === undefined ? [] : [{ _tag: "Notification", method: sent.method, params: sent.params }]
    }
    if (body.id === undefined || body.id === null) {
      const error = JsonRpc.isObject(body.error) ? JsonRpc.errorOf(incoming, "") : undefined
      return [error === undefined ? malformed(`it has no "id"`) : { _tag: "Failure", call: undefined, error }]
    }
    // Perl writes numbers as strings at times.
    const id = typeof body.id === "number" || typeof body.id === "string" ? Number(body.id) : NaN
    if (!Number.isInteger(id) || id < 1 || id > this.lastId) return [malformed(`no call has had its "id"`)]
    const call = this.byId.get(id)
    if (call === undefined) return []
    this.byId.delete(id)
    if (body.jsonrpc !== "2.0") return [malformed(`"jsonrpc" must be "2.0"`, call)]
    if ((body.error ?? null) !== null && (body.result ?? null) !== null) {
      return [malformed(`it has both "result" and "error"`, call)]
    }
    const error = JsonRpc.errorOf(incoming, call.method)
    return [error === undefined ? { _tag: "Result", call, result: body.result } : { _tag: "Failure", call, error }]
  }
}

/** A client with no transport, for one server. */
export const makeCore = (): Core => new Calls()

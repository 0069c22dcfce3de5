/** One connection to a JSON-RPC server, and the requests that depend on it. */
import * as Effect from "effect/Effect"
import type { Socket } from "node:net"
import { LinkedQueue } from "../../../Bus/internal/LinkedQueue.js"
import type { Timer, Timers } from "../../../Bus/internal/Timers.js"
import * as RpcError from "../../RpcError.js"
import { type Call, CallTracker, type Received } from "../CallTracker.js"
import * as DirectTransport from "../DirectTransport.js"
import type { Notification, OutgoingRequest } from "../Transport.js"
import { JsonFramer } from "./JsonFramer.js"

const CONNECT_MILLIS = 10_000
const MAX_PENDING = 50_000
const MAX_UNSENT_BYTES = 64 * 1024 * 1024

export interface Server {
  readonly label: string
  readonly connect: () => Socket
  readonly opened: "connect" | "secureConnect"
}

export interface Listener {
  onOpen(): void
  /** The params have a `LongInteger` for each integer that a double would round. */
  onNotification(notification: Notification, size: number): void
  onEnd(error: RpcError.CallError): void
}

type Settle = (outcome: DirectTransport.Outcome) => void

interface PendingRequest {
  readonly text: string
  readonly call: Call | undefined
  isSent: boolean
  readonly settle: Settle
}

export class ServerConnection {
  readonly listeners: Set<Listener> = new Set()
  isOpen: boolean = false
  isEnded: boolean = false
  private readonly socket: Socket
  private readonly calls: CallTracker = new CallTracker(true)
  private readonly framer: JsonFramer = new JsonFramer(DirectTransport.MAX_SIZE)
  private readonly pending: Set<PendingRequest> = new Set()
  private readonly byCall: Map<Call, PendingRequest> = new Map()
  /** They wait here and not in the socket, so that one that has timed out is never sent later. */
  private readonly unsent: LinkedQueue<PendingRequest> = new LinkedQueue()
  private unsentBytes: number = 0
  private readonly connectTimer: Timer
  private lastServerError: string | undefined

  constructor(private readonly server: Server, private readonly timers: Timers) {
    this.connectTimer = timers.after(CONNECT_MILLIS, () => this.fail(`no answer in ${CONNECT_MILLIS / 1000} s`))
    this.socket = server.connect()
      .once(server.opened, () => this.onOpen())
      .on("data", (chunk: Uint8Array) => this.onData(chunk))
      .on("drain", () => this.flush())
      .on("error", (error) => this.fail(DirectTransport.rootCause(error).text))
      .on("end", () => this.fail("the server closed it"))
  }

  get takesRequests(): boolean {
    return !this.isEnded && !this.framer.hasSeenReconnectSignal
  }

  /** Returns a function that cancels the request. */
  send(request: OutgoingRequest, params: string | undefined, isCall: boolean, done: Settle): () => void {
    const { method, timeoutMillis } = request
    if (this.pending.size >= MAX_PENDING || this.unsentBytes >= MAX_UNSENT_BYTES) {
      done(new RpcError.Overloaded({ method, data: `too many requests are waiting for ${this.server.label}` }))
      return () => {}
    }
    const call = isCall ? this.calls.rawCall(method, params, request.isExact) : undefined
    const text = `${(call ?? this.calls.rawNotification(method, params)).text}\n`
    const forget = (): boolean => {
      if (!this.pending.delete(pending)) return false
      timer?.cancel()
      if (this.unsent.remove(place)) this.unsentBytes -= text.length
      if (call !== undefined && this.byCall.delete(call)) this.calls.cancel(call)
      this.closeIfDrained()
      return true
    }
    const pending: PendingRequest = { text, call, isSent: false, settle: (outcome) => forget() && done(outcome) }
    const place = this.unsent.push(pending)
    const timer = timeoutMillis === Infinity
      ? undefined
      : this.timers.after(timeoutMillis, () => pending.settle(DirectTransport.timedOut(request)))
    this.unsentBytes += text.length
    this.pending.add(pending)
    if (call !== undefined) this.byCall.set(call, pending)
    this.flush()
    return forget
  }

  /** Fails the pending requests: those that were written with `error`, and the others with `unsent`. */
  end(error: RpcError.CallError, unsent: RpcError.CallError = error): void {
    if (this.isEnded) return
    this.isEnded = true
    this.connectTimer.cancel()
    this.socket.destroy()
    for (const pending of [...this.pending]) pending.settle(Effect.fail(pending.isSent ? error : unsent))
    for (const listener of this.listeners) listener.onEnd(error)
  }

  private fail(why: string): void {
    const { label } = this.server
    const said = this.lastServerError === undefined ? "" : `. Before that it said: ${this.lastServerError}`
    const message = `${this.isOpen ? "Lost the connection to" : "Cannot connect to"} ${label}: ${why}${said}`
    const unsent = new RpcError.TransportError({ reason: "Unreachable", message })
    this.end(this.isOpen ? new RpcError.TransportError({ reason: "Lost", message }) : unsent, unsent)
  }

  private closeIfDrained(): void {
    if (this.framer.hasSeenReconnectSignal && this.pending.size === 0) this.fail("the server is stopping")
  }

  private onOpen(): void {
    this.isOpen = true
    this.connectTimer.cancel()
    this.socket.setNoDelay(true).setKeepAlive(true, 60_000)
    this.flush()
    for (const listener of this.listeners) listener.onOpen()
  }

  private flush(): void {
    while (this.isOpen && !this.isEnded && !this.socket.writableNeedDrain && this.unsent.first !== undefined) {
      const pending = this.unsent.first.item
      this.unsent.remove(this.unsent.first)
      this.unsentBytes -= pending.text.length
      pending.isSent = true
      this.socket.write(pending.text, pending.call ? undefined : (error) => error || pending.settle(Effect.void))
    }
  }

  private onData(chunk: Uint8Array): void {
    for (const frame of this.framer.push(chunk)) {
      if (frame === "too large") {
        this.end(
          new RpcError.MessageTooLarge({ data: `a response on this connection is over ${DirectTransport.MAX_SIZE} bytes` })
        )
      } else if (typeof frame === "string") {
        this.end(new RpcError.InvalidResponse({ data: "not a JSON object or array" }))
      } else {
        for (const received of this.calls.receive(frame)) this.onReceived(received, frame.length)
      }
    }
    this.closeIfDrained()
  }

  private onReceived(received: Received, size: number): void {
    if (received._tag === "Notification") {
      const { method, params } = received
      for (const listener of this.listeners) listener.onNotification({ method, params }, size)
    } else if (received._tag === "Result") {
      this.byCall.get(received.call)?.settle(Effect.succeed(received.result))
    } else if (received.call !== undefined) {
      this.byCall.get(received.call)?.settle(Effect.fail(received.error))
    } else if (received.error._tag === "InvalidResponse") {
      this.end(received.error)
    } else {
      // The server could not read an id. With several calls pending, nothing tells whose it was.
      this.lastServerError = DirectTransport.rootCause(received.error).text
      if (this.byCall.size === 1) [...this.byCall.values()][0]!.settle(Effect.fail(received.error))
    }
  }
}

/** One connection to a JSON-RPC server, and the requests that depend on it. */
import * as Effect from "effect/Effect"
import type { Socket } from "node:net"
import { LinkedQueue } from "../../../Bus/internal/LinkedQueue.js"
import type { Timer, Timers } from "../../../Bus/internal/Timers.js"
import * as RpcError from "../../RpcError.js"
import { type Call, Calls, type Received } from "../ClientCore.js"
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
  /** Its params have their long integers. */
  onNotification(notification: Notification, size: number): void
  onEnd(error: RpcError.CallError): void
}

type Outcome = Effect.Effect<unknown, RpcError.CallError>

interface Errand {
  readonly text: string
  readonly call: Call | undefined
  isSent: boolean
  readonly settle: (outcome: Outcome) => void
}

export class ServerConnection {
  readonly listeners: Set<Listener> = new Set()
  isOpen: boolean = false
  isEnded: boolean = false
  private readonly socket: Socket
  private readonly calls: Calls = new Calls(true)
  private readonly framer: JsonFramer = new JsonFramer(DirectTransport.MAX_SIZE)
  private readonly errands: Set<Errand> = new Set()
  private readonly byCall: Map<Call, Errand> = new Map()
  /** They wait here and not in the socket, so that one that has timed out is never sent later. */
  private readonly unsent: LinkedQueue<Errand> = new LinkedQueue()
  private unsentBytes: number = 0
  private readonly connecting: Timer
  private complaint: string | undefined

  constructor(private readonly server: Server, private readonly timers: Timers) {
    this.connecting = timers.after(CONNECT_MILLIS, () => this.lose(`no answer in ${CONNECT_MILLIS / 1000} s`))
    this.socket = server.connect()
      .once(server.opened, () => this.onOpen())
      .on("data", (chunk: Uint8Array) => this.onData(chunk))
      .on("drain", () => this.flush())
      .on("error", (error) => this.lose(DirectTransport.rootOf(error).text))
      .on("end", () => this.lose("the server closed it"))
  }

  get takesRequests(): boolean {
    return !this.isEnded && !this.framer.hasSeenGoodbye
  }

  /** Returns the way to give the request up. */
  send(request: OutgoingRequest, params: string | undefined, isCall: boolean, done: (outcome: Outcome) => void): () => void {
    const { method, timeoutMillis } = request
    if (this.errands.size >= MAX_PENDING || this.unsentBytes >= MAX_UNSENT_BYTES) {
      done(new RpcError.Overloaded({ method, data: `too many requests are waiting for ${this.server.label}` }))
      return () => {}
    }
    const call = isCall ? this.calls.open(method, params, request.isExact) : undefined
    const text = `${(call ?? this.calls.tell(method, params)).text}\n`
    const forget = (): boolean => {
      if (!this.errands.delete(errand)) return false
      timer?.cancel()
      if (this.unsent.remove(place)) this.unsentBytes -= text.length
      if (call !== undefined && this.byCall.delete(call)) this.calls.cancel(call)
      this.leaveIfDone()
      return true
    }
    const errand: Errand = { text, call, isSent: false, settle: (outcome) => forget() && done(outcome) }
    const place = this.unsent.push(errand)
    const timer = timeoutMillis === Infinity
      ? undefined
      : this.timers.after(timeoutMillis, () => errand.settle(DirectTransport.timedOut(request)))
    this.unsentBytes += text.length
    this.errands.add(errand)
    if (call !== undefined) this.byCall.set(call, errand)
    this.flush()
    return forget
  }

  /** Fails what is pending: with `unsent` what never left. */
  end(error: RpcError.CallError, unsent: RpcError.CallError = error): void {
    if (this.isEnded) return
    this.isEnded = true
    this.connecting.cancel()
    this.socket.destroy()
    for (const errand of [...this.errands]) errand.settle(Effect.fail(errand.isSent ? error : unsent))
    for (const listener of this.listeners) listener.onEnd(error)
  }

  private lose(why: string): void {
    const { label } = this.server
    const said = this.complaint === undefined ? "" : `. Before that it said: ${this.complaint}`
    const message = `${this.isOpen ? "Lost the connection to" : "Cannot connect to"} ${label}: ${why}${said}`
    const unsent = new RpcError.TransportError({ reason: "Unreachable", message })
    this.end(this.isOpen ? new RpcError.TransportError({ reason: "Lost", message }) : unsent, unsent)
  }

  private leaveIfDone(): void {
    if (this.framer.hasSeenGoodbye && this.errands.size === 0) this.lose("the server is stopping")
  }

  private onOpen(): void {
    this.isOpen = true
    this.connecting.cancel()
    this.socket.setNoDelay(true).setKeepAlive(true, 60_000)
    this.flush()
    for (const listener of this.listeners) listener.onOpen()
  }

  private flush(): void {
    while (this.isOpen && !this.isEnded && !this.socket.writableNeedDrain && this.unsent.first !== undefined) {
      const errand = this.unsent.first.item
      this.unsent.remove(this.unsent.first)
      this.unsentBytes -= errand.text.length
      errand.isSent = true
      this.socket.write(errand.text, errand.call ? undefined : (error) => error || errand.settle(Effect.void))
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
    this.leaveIfDone()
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
      this.complaint = DirectTransport.rootOf(received.error).text
      if (this.byCall.size === 1) [...this.byCall.values()][0]!.settle(Effect.fail(received.error))
    }
  }
}

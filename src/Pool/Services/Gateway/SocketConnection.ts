/** A TCP or Unix connection that carries JSON texts. Each response is one line, sent as soon as it is ready. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type { Socket } from "node:net"
import { empty } from "../../../Bus/internal/Bytes.js"
import { Fifo } from "../../../Bus/internal/Fifo.js"
import { NULL_ID } from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { type FramingError, JsonFramer, RECONNECT_SIGNAL } from "../../../Rpc/Transport/Socket/JsonFramer.js"
import { failure } from "../../../Worker/Serving/ErrorResponse.js"
import { SocketTimer, type Fork, type Connection } from "../../Http/ConnectionServer.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"
import * as ClientMessage from "./ClientMessage.js"
import { tooLarge } from "./GatewayRoutes.js"
import type { JsonRpcHandler } from "./JsonRpcHandler.js"
import { print } from "./ResponseText.js"

/** Past this many messages under way, the connection is not read. */
const MAX_RUNNING = 1_000
const RETRY_MILLIS = 50
const MAX_UNSENT_BYTES = 64 * 1024 * 1024

/** How much is cut into texts at a time. A whole read of `{}{}{}` would take a hundred times its size. */
const SLICE_BYTES = 1024

/** A client that has stopped sending may be waiting, or gone. Only writing to it tells which. */
const PROBE_MILLIS = 250

/** At a reload, how long a connection must have been idle to be closed. Also the wait for the client's own closing. */
const QUIET_MILLIS = 1_000

const PARSE_ERROR = print(NULL_ID, failure(new RpcError.ParseError()))
const ANONYMOUS = { token: undefined, parent: undefined }

export class SocketConnection implements Connection {
  private readonly framer: JsonFramer
  /** At most what one read has brought. */
  private unread: Uint8Array = empty
  /** At most what one slice has completed. */
  private readonly waiting: Fifo<ClientMessage.Message | FramingError> = new Fifo()
  /** About how much of the unfinished text has come. */
  private textSize: number = 0
  private readonly input: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.input)
  private readonly unsent: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
  private readonly running: Set<Fiber.RuntimeFiber<void>> = new Set()
  private readonly reading: SocketTimer
  private readonly writing: SocketTimer
  private readonly closing: SocketTimer
  private readonly retrying: SocketTimer
  private isDeaf: boolean = false
  /** Whether a text that `unread` leaves unfinished is to be answered as broken. */
  private isCutOff: boolean = false
  private isLeaving: boolean = false

  constructor(private readonly socket: Socket, private readonly endpoint: JsonRpcHandler, private readonly fork: Fork) {
    this.framer = new JsonFramer(endpoint.settings.maxRequestSize)
    this.reading = new SocketTimer(socket)
    this.writing = new SocketTimer(socket)
    this.closing = new SocketTimer(socket)
    this.retrying = new SocketTimer(socket)
    socket.on("data", (chunk: Uint8Array) => this.onData(chunk))
      .on("drain", () => void (this.writing.clear(), this.unsent.release(), this.pump()))
      .on("end", () => this.stopReading(true))
      .on("close", () => this.onClose())
  }

  get backlog(): number {
    return this.waiting.size
  }

  drain(hasSuccessor: boolean): void {
    this.isLeaving = true
    this.write(RECONNECT_SIGNAL)
    if (hasSuccessor) this.pump()
    else this.stopReading(false)
  }

  private onData(chunk: Uint8Array): void {
    if (this.isDeaf) return
    this.unread = this.unread.length === 0 ? chunk : Buffer.concat([this.unread, chunk])
    this.pump()
  }

  private onClose(): void {
    this.running.forEach((fiber) => fiber.unsafeInterruptAsFork(FiberId.none))
    this.input.release()
    this.unsent.release()
  }

  private stopReading(isCutOff: boolean): void {
    if (!this.isDeaf) this.isCutOff = isCutOff
    this.isDeaf = true
    this.pump()
  }

  /** Reads on, once all that waited has started. Returns whether it could. */
  private readSlice(): boolean {
    const { maxBatch, maxRequestSize } = this.endpoint.settings
    // A large text reserves all that it may need, or many half-read ones could wait for each other.
    const hasRoom = this.input.tryResize(this.textSize > MemoryLimits.SMALL_INPUT_BYTES ? maxRequestSize : 0)
    if (this.unread.length === 0) {
      if (!this.isCutOff || !this.framer.isMidText) return false
      this.isCutOff = false
      this.waiting.push("broken")
      return true
    }
    if (!hasRoom) return false
    const slice = this.unread.subarray(0, SLICE_BYTES)
    this.unread = this.unread.length > SLICE_BYTES ? this.unread.subarray(SLICE_BYTES) : empty
    this.textSize = this.framer.isMidText ? this.textSize + slice.length : 0
    for (const frame of this.framer.push(slice)) {
      this.reading.clear()
      this.textSize = 0
      this.waiting.push(typeof frame === "string" ? frame : ClientMessage.ofJson(frame, maxBatch))
      if (frame === "foreign" || frame === "too large") this.isDeaf = true
    }
    return true
  }

  private write(text: string): void {
    const { socket } = this
    if (!socket.writable || socket.write(text)) return
    this.unsent.resize(MemoryLimits.ofText(socket.writableLength))
    if (socket.writableLength > MAX_UNSENT_BYTES) socket.destroy()
    else if (!this.writing.isSet) this.writing.set(this.endpoint.settings.readMillis, () => socket.destroy())
  }

  private start(frame: ClientMessage.Message | FramingError): void {
    if (typeof frame === "string")
      return this.write(`${frame === "too large" ? tooLarge(this.endpoint) : PARSE_ERROR}\n`)
    const fiber = this.fork(Effect.map(this.endpoint.serve(frame, ANONYMOUS), ({ text }) => {
      if (text !== undefined) this.write(`${text}\n`)
    }))
    if (fiber.unsafePoll() !== null) return
    this.running.add(fiber)
    fiber.addObserver(() => void (this.running.delete(fiber), this.pump()))
  }

  /** Starts what there is room for, and sets the timers for the state that this leaves. */
  private pump(): void {
    const { socket } = this
    if (socket.destroyed || socket.writableEnded) return
    const { settings, activeMessages } = this.endpoint
    // A busy gateway makes the sender wait, since a notification has no answer that could refuse it.
    const mayStart = (next: ClientMessage.Message | FramingError): boolean =>
      this.running.size < MAX_RUNNING && !socket.writableNeedDrain
      && activeMessages.hasRoom(settings.maxBatch, typeof next === "string" || ClientMessage.isOversized(next) ? 0 : next.bytes)
    do {
      while (this.waiting.size > 0 && mayStart(this.waiting.peek()!)) this.start(this.waiting.shift()!)
    } while (this.waiting.size === 0 && !socket.destroyed && this.readSlice())
    const isBehind = this.waiting.size > 0 || this.unread.length > 0
    if (isBehind) socket.pause()
    else socket.resume()
    if (isBehind && !this.retrying.isSet) this.retrying.set(RETRY_MILLIS, () => this.pump())

    if (isBehind || this.isDeaf || !this.framer.isMidTextOrBrokenLine) this.reading.clear()
    else if (!this.reading.isSet) this.reading.set(settings.readMillis, () => this.stopReading(true))

    const isIdle = !isBehind && this.running.size === 0
    if (isIdle && this.isDeaf) this.close()
    else if (socket.readableEnded) this.probe()
    else if (isIdle && this.isLeaving && !this.framer.isMidTextOrBrokenLine)
      this.closing.set(QUIET_MILLIS, () => this.stopReading(false))
    else this.closing.clear()
  }

  private probe(): void {
    if (!this.closing.isSet) this.closing.set(PROBE_MILLIS, () => void (this.write(" "), this.probe()))
  }

  private close(): void {
    const { socket } = this
    this.closing.set(this.endpoint.settings.readMillis, () => socket.destroy())
    socket.end(() => this.closing.set(QUIET_MILLIS, () => socket.destroy()))
  }
}

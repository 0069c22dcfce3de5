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
import type { Connection, Fork } from "../../Http/ConnectionAcceptor.js"
import * as MemoryLimits from "../../Http/MemoryLimits.js"
import { SocketTimer } from "../../Http/SocketTimer.js"
import { MAX_BYTES, type Message, ofJson } from "./ClientMessage.js"
import type { JsonRpcHandler } from "./JsonRpcHandler.js"
import { print, tooLarge } from "./ResponseText.js"

/** While this many of its messages are running, the connection is not read. */
const MAX_RUNNING = 1_000
const RETRY_MILLIS = 50
const MAX_UNSENT_BYTES = 64 * 1024 * 1024

/** How much is split into texts at a time. A whole read of `{}{}{}` would take a hundred times its size in memory. */
const SLICE_BYTES = 1024

/** A client that has stopped sending may be waiting, or gone. Only writing to it tells which. */
const PROBE_MILLIS = 250

/** At a reload, how long a connection must have been idle to be closed. Also the wait for the client's own closing. */
const QUIET_MILLIS = 1_000

const PARSE_ERROR = print(NULL_ID, failure(new RpcError.ParseError()))
const ANONYMOUS = { auth: undefined, parent: undefined }

export class SocketConnection implements Connection {
  private readonly framer: JsonFramer
  /** At most what one read has brought. */
  private unread: Uint8Array = empty
  /** At most what one slice has completed. */
  private readonly waiting: Fifo<Message | FramingError> = new Fifo()
  /** About how much of the unfinished text has come. */
  private textSize: number = 0
  private readonly input: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.input)
  private readonly unsent: MemoryLimits.Reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
  private readonly running: Set<Fiber.RuntimeFiber<void>> = new Set()
  private readonly readTimer: SocketTimer
  private readonly writeTimer: SocketTimer
  private readonly closeTimer: SocketTimer
  private readonly retryTimer: SocketTimer
  private hasStoppedReading: boolean = false
  /** Whether a text that `unread` leaves unfinished is to be answered as broken. */
  private isCutOff: boolean = false
  private isDraining: boolean = false

  constructor(private readonly socket: Socket, private readonly handler: JsonRpcHandler, private readonly fork: Fork) {
    this.framer = new JsonFramer(handler.settings.maxRequestSize)
    this.readTimer = new SocketTimer(socket)
    this.writeTimer = new SocketTimer(socket)
    this.closeTimer = new SocketTimer(socket)
    this.retryTimer = new SocketTimer(socket)
    socket.on("data", (chunk: Uint8Array) => this.onData(chunk))
      .on("drain", () => void (this.writeTimer.clear(), this.unsent.release(), this.advance()))
      .on("end", () => this.stopReading(true))
      .on("close", () => this.onClose())
  }

  get backlog(): number {
    return this.waiting.size
  }

  drain(hasSuccessor: boolean): void {
    this.isDraining = true
    this.write(RECONNECT_SIGNAL)
    if (hasSuccessor) this.advance()
    else this.stopReading(false)
  }

  private onData(chunk: Uint8Array): void {
    if (this.hasStoppedReading) return
    this.unread = this.unread.length === 0 ? chunk : Buffer.concat([this.unread, chunk])
    this.advance()
  }

  private onClose(): void {
    this.running.forEach((fiber) => fiber.unsafeInterruptAsFork(FiberId.none))
    this.input.release()
    this.unsent.release()
  }

  private stopReading(isCutOff: boolean): void {
    if (!this.hasStoppedReading) this.isCutOff = isCutOff
    this.hasStoppedReading = true
    this.advance()
  }

  /** Cuts the next slice into texts. Call it when no message is waiting. Returns whether there was anything to do. */
  private readSlice(): boolean {
    const { maxBatch, maxRequestSize } = this.handler.settings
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
      this.readTimer.clear()
      this.textSize = 0
      this.waiting.push(typeof frame === "string" ? frame : ofJson(frame, maxBatch))
      if (frame === "foreign" || frame === "too large") this.hasStoppedReading = true
    }
    return true
  }

  private write(text: string): void {
    const { socket } = this
    if (!socket.writable || socket.write(text)) return
    this.unsent.resize(MemoryLimits.ofText(socket.writableLength))
    if (socket.writableLength > MAX_UNSENT_BYTES) socket.destroy()
    else if (!this.writeTimer.isSet) this.writeTimer.set(this.handler.settings.readMillis, () => socket.destroy())
  }

  private start(frame: Message | FramingError): void {
    if (frame === "too large") return this.write(`${tooLarge(this.handler.settings.maxRequestSize)}\n`)
    if (typeof frame === "string") return this.write(`${PARSE_ERROR}\n`)
    const fiber = this.fork(Effect.map(this.handler.serve(frame, ANONYMOUS), ({ text }) => {
      if (text !== undefined) this.write(`${text}\n`)
    }))
    if (fiber.unsafePoll() !== null) return
    this.running.add(fiber)
    fiber.addObserver(() => void (this.running.delete(fiber), this.advance()))
  }

  /** Starts what there is room for, and sets the timers for the state that this leaves. */
  private advance(): void {
    const { socket } = this
    if (socket.destroyed || socket.writableEnded) return
    const { activeMessages, settings } = this.handler
    // A busy gateway makes the sender wait, since a notification has no answer that could refuse it.
    const mayStart = (next: Message | FramingError): boolean =>
      this.running.size < MAX_RUNNING && !socket.writableNeedDrain
      && activeMessages.hasRoom(settings.maxBatch, typeof next === "string" || next.bytes > MAX_BYTES ? 0 : next.bytes)
    do {
      while (this.waiting.size > 0 && mayStart(this.waiting.peek()!)) this.start(this.waiting.shift()!)
    } while (this.waiting.size === 0 && !socket.destroyed && this.readSlice())
    const isBehind = this.waiting.size > 0 || this.unread.length > 0
    if (isBehind) socket.pause()
    else socket.resume()
    if (isBehind && !this.retryTimer.isSet) this.retryTimer.set(RETRY_MILLIS, () => this.advance())

    const isMidText = this.framer.isMidTextOrBrokenLine
    if (isBehind || this.hasStoppedReading || !isMidText) this.readTimer.clear()
    else if (!this.readTimer.isSet) this.readTimer.set(settings.readMillis, () => this.stopReading(true))

    const isIdle = !isBehind && this.running.size === 0
    if (isIdle && this.hasStoppedReading) this.close()
    else if (socket.readableEnded) this.probe()
    else if (isIdle && this.isDraining && !isMidText) this.closeTimer.set(QUIET_MILLIS, () => this.stopReading(false))
    else this.closeTimer.clear()
  }

  private probe(): void {
    if (!this.closeTimer.isSet) this.closeTimer.set(PROBE_MILLIS, () => void (this.write(" "), this.probe()))
  }

  private close(): void {
    const { socket } = this
    this.closeTimer.set(this.handler.settings.readMillis, () => socket.destroy())
    socket.end(() => this.closeTimer.set(QUIET_MILLIS, () => socket.destroy()))
  }
}

/** A TCP or Unix connection that carries JSON texts. Each response is one line, sent as soon as it is ready. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type { Socket } from "node:net"
import { Fifo } from "../../../Bus/Fifo.js"
import { type Fault, Framer, GOODBYE } from "../../../Rpc/Direct/Framer.js"
import { NULL_ID } from "../../../Rpc/JsonRpc.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { failure } from "../../../Worker/Answer.js"
import { type Endpoint, print } from "./Endpoint.js"
import { Alarm, type Fork, type Session } from "./Session.js"
import { tooLarge } from "./Web.js"

/** Past this many messages under way, the connection is not read. */
const MAX_RUNNING = 1_000
const RETRY_MILLIS = 50
const MAX_UNSENT_BYTES = 64 * 1024 * 1024

/** A client that has stopped sending may be waiting, or gone. Only writing to it tells which. */
const PROBE_MILLIS = 250

/** At a reload, how long a connection must have been idle to be closed. Also the wait for the client's own closing. */
const QUIET_MILLIS = 1_000

const PARSE_ERROR = print(NULL_ID, failure(new RpcError.ParseError()))
const ANONYMOUS = { auth: undefined, parent: undefined }

export class SocketSession implements Session {
  private readonly framer: Framer
  /** At most what one read has brought. */
  private readonly waiting: Fifo<Uint8Array | Fault> = new Fifo()
  private readonly running: Set<Fiber.RuntimeFiber<void>> = new Set()
  private readonly reading: Alarm
  private readonly writing: Alarm
  private readonly closing: Alarm
  private readonly retrying: Alarm
  private isDeaf: boolean = false
  private isLeaving: boolean = false

  constructor(private readonly socket: Socket, private readonly endpoint: Endpoint, private readonly fork: Fork) {
    this.framer = new Framer(endpoint.settings.maxRequestSize)
    this.reading = new Alarm(socket)
    this.writing = new Alarm(socket)
    this.closing = new Alarm(socket)
    this.retrying = new Alarm(socket)
    socket.on("data", (chunk: Uint8Array) => this.onData(chunk))
      .on("drain", () => void (this.writing.clear(), this.pump()))
      .on("end", () => this.stopReading(this.framer.isMidText))
      .on("close", () => this.running.forEach((fiber) => fiber.unsafeInterruptAsFork(FiberId.none)))
  }

  drain(hasSuccessor: boolean): void {
    this.isLeaving = true
    this.write(GOODBYE)
    if (hasSuccessor) this.pump()
    else this.stopReading(false)
  }

  private onData(chunk: Uint8Array): void {
    if (this.isDeaf) return
    for (const frame of this.framer.push(chunk)) {
      this.reading.clear()
      this.waiting.push(frame)
      if (frame === "foreign" || frame === "too large") this.isDeaf = true
    }
    this.pump()
  }

  private stopReading(isCutOff: boolean): void {
    if (isCutOff && !this.isDeaf) this.waiting.push("broken")
    this.isDeaf = true
    this.pump()
  }

  private write(text: string): void {
    const { socket } = this
    if (!socket.writable || socket.write(text)) return
    if (socket.writableLength > MAX_UNSENT_BYTES) socket.destroy()
    else if (!this.writing.isSet) this.writing.set(this.endpoint.settings.readMillis, () => socket.destroy())
  }

  private start(frame: Uint8Array | Fault): void {
    if (typeof frame === "string")
      return this.write(`${frame === "too large" ? tooLarge(this.endpoint) : PARSE_ERROR}\n`)
    const fiber = this.fork(Effect.map(this.endpoint.message(frame, ANONYMOUS), ({ text }) => {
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
    const { settings, workload } = this.endpoint
    // A busy gateway makes the sender wait, since a notification has no answer that could refuse it.
    const hasRoom = (): boolean =>
      this.running.size < MAX_RUNNING && !socket.writableNeedDrain
      && workload.hasRoom(settings.maxBatch, settings.maxRequestSize)
    while (this.waiting.size > 0 && hasRoom()) this.start(this.waiting.shift()!)
    const isBehind = this.waiting.size > 0
    if (isBehind) socket.pause()
    else socket.resume()
    if (isBehind && !this.retrying.isSet) this.retrying.set(RETRY_MILLIS, () => this.pump())

    if (isBehind || this.isDeaf || !this.framer.isMidway) this.reading.clear()
    else if (!this.reading.isSet) this.reading.set(settings.readMillis, () => this.stopReading(this.framer.isMidText))

    const isIdle = !isBehind && this.running.size === 0
    if (isIdle && this.isDeaf) this.close()
    else if (socket.readableEnded) this.probe()
    else if (isIdle && this.isLeaving && !this.framer.isMidway)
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

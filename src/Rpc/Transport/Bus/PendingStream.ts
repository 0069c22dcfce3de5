/** A call that is answered in numbered frames. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Delivery } from "../../../Bus/Driver.js"
import { StreamBuffer } from "../../../Bus/internal/StreamBuffer.js"
import type { Timer } from "../../../Bus/internal/Timers.js"
import * as RpcMessage from "../../Codec/RpcMessage.js"
import * as RpcError from "../../RpcError.js"
import { isRouted } from "./Envelope.js"
import { PendingCall } from "./PendingCall.js"
import { headerOf } from "./StreamFrame.js"
import { HEARTBEAT_MILLIS, SILENT_BEATS, WINDOW_BYTES, WINDOW_FRAMES } from "./WireProtocol.js"

interface Frame {
  readonly number: number
  readonly items: ReadonlyArray<unknown>
  readonly size: number
}

/** Routers share a stream's frames, so one can overtake another. Past these bounds the missing one counts as lost. */
const MAX_EARLY_FRAMES = 2 * WINDOW_FRAMES
const GAP_MILLIS = 3_000

/** `settle` is called when the stream starts, or fails to. Later items and errors come through `items`. */
export class PendingStream extends PendingCall {
  protected override readonly isStream: boolean = true
  private readonly frames: StreamBuffer<Frame, RpcError.CallError> = new StreamBuffer()
  private worker: string | undefined
  private expected: number = 0
  private read: number = 0
  private unreportedFrames: number = 0
  private unreportedBytes: number = 0
  private heartbeat: Timer | undefined
  private silentBeats: number = 0
  private reportedAt: number = 0
  private readonly early: Map<number, readonly [NonNullable<RpcMessage.Incoming>, Delivery]> = new Map()
  private gap: Timer | undefined

  get items(): Stream.Stream<unknown, RpcError.CallError> {
    return Stream.flattenIterables(this.frames.stream((frame) => this.onRead(frame)))
  }

  override onResponse(response: NonNullable<RpcMessage.Incoming>, message: Delivery): void {
    const { connection: { settings, timers }, pending } = this.table
    const ahead = headerOf(response, message).number - this.expected
    if (ahead > 0 && ahead <= MAX_EARLY_FRAMES && isRouted(settings, this.request)) {
      this.early.set(this.expected + ahead, [response, message])
    } else {
      this.gap?.cancel()
      this.gap = undefined
      this.onFrame(response, message)
    }
    for (let next; pending.has(this.id) && (next = this.early.get(this.expected)) !== undefined;) {
      this.early.delete(this.expected)
      this.onFrame(...next)
    }
    if (!pending.has(this.id)) return
    if (this.early.size > 0) this.gap ??= timers.after(GAP_MILLIS, () => this.broken(`frame ${this.expected} was lost`))
    // A background tab gets its messages at once, and its timers as seldom as once a minute.
    if (this.expected > 0 && timers.now() - this.reportedAt > HEARTBEAT_MILLIS * 1.5) this.report()
  }

  private onFrame(incoming: NonNullable<RpcMessage.Incoming>, message: Delivery): void {
    const response = this.request.isExact ? RpcMessage.exactly(incoming) : incoming
    const method = this.request.method
    const { isLast, number: frame, worker } = headerOf(response, message)
    const error = RpcMessage.errorOf(response, method)
    // Behind a gap, the handler's own error would pass for the end of a whole stream.
    const isHandlers = error?._tag === "ApplicationError" || error?._tag === "TextCodeError"
    if (error !== undefined && (frame === this.expected || !isHandlers)) {
      this.forget()
      return this.fail(error)
    }
    if (frame !== this.expected) return this.broken(`expected frame ${this.expected}, and got ${frame}`)
    const items = response.body.result
    if (!Array.isArray(items))
      return this.abandon(new RpcError.InvalidResponse({ method, data: "expected a list of items" }))

    this.silentBeats = 0
    const size = message.payload.length
    if (items.length > 0 && !this.frames.offer({ number: this.expected, items, size }, size)) return this.abandon()
    if (this.expected++ === 0) {
      this.worker = worker
      this.stopTimeout()
      this.reportedAt = this.table.connection.timers.now()
      this.scheduleBeat()
      this.settle(Effect.void)
    }
    if (!isLast) return
    this.forget()
    this.frames.end()
  }

  override onDeath(service: string | undefined, worker: string): void {
    if (service !== undefined && worker === this.worker) this.broken("its worker died")
  }

  override onConnection(isOnline: boolean): void {
    if (!isOnline && this.expected > 0) this.broken("the connection to the bus was lost")
  }

  protected override fail(error: RpcError.CallError): void {
    if (this.expected === 0) super.fail(error)
    else this.frames.end(error)
  }

  protected override forget(): boolean {
    this.heartbeat?.cancel()
    this.gap?.cancel()
    return super.forget()
  }

  private broken(data: string): void {
    this.abandon(new RpcError.StreamBroken({ method: this.request.method, data }))
  }

  private onRead(frame: Frame): ReadonlyArray<unknown> {
    this.read = frame.number
    this.unreportedBytes += frame.size
    if (++this.unreportedFrames >= WINDOW_FRAMES / 2 || this.unreportedBytes >= WINDOW_BYTES / 2) this.report()
    return frame.items
  }

  private report(): void {
    this.unreportedFrames = this.unreportedBytes = 0
    this.reportedAt = this.table.connection.timers.now()
    if (this.table.pending.has(this.id)) this.control({ id: this.id, read: this.read })
  }

  private scheduleBeat(): void {
    this.heartbeat = this.table.connection.timers.after(HEARTBEAT_MILLIS, () => {
      if (++this.silentBeats > SILENT_BEATS) return this.broken("its worker has gone silent")
      this.report()
      this.scheduleBeat()
    })
  }
}

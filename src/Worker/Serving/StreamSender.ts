/** Sends a stream's items as numbered frames, no faster than its caller reads. */
import * as Effect from "effect/Effect"
import { MAX_MESSAGE_SIZE, type UserProperties } from "../../Bus/Driver.js"
import { Fifo } from "../../Bus/internal/Fifo.js"
import type { Timer, Timers } from "../../Bus/internal/Timers.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { HEARTBEAT_MILLIS, Property, SILENT_BEATS, WINDOW_BYTES, WINDOW_FRAMES } from "../../Rpc/Transport/Bus/WireProtocol.js"
import type { Emit } from "./HandlerTable.js"

/** Items are packed into a frame up to this size. */
const FRAME_BYTES = 64 * 1024

export interface StreamEvents {
  /** `items` is a JSON array. */
  onFrame(items: string, properties: UserProperties): void
  onReaderLost(): void
}

export class StreamSender {
  /** When an item last went out. */
  activeAt: number
  private next: number = 0
  private readonly unread: Fifo<readonly [frame: number, size: number]> = new Fifo()
  private unreadBytes: number = 0
  private readonly room: Effect.Latch = Effect.unsafeMakeLatch(true)
  private heartbeat: Timer | undefined
  private silentBeats: number = 0

  constructor(private readonly timers: Timers, worker: string, private readonly events: StreamEvents) {
    this.activeAt = timers.now()
    this.scheduleBeat()
    events.onFrame("[]", [this.number(), [Property.worker, worker]])
  }

  send(items: ReadonlyArray<string>, from: number = 0): Effect.Effect<void> {
    if (from === items.length) return Effect.void
    let to = from + 1
    for (let size = items[from]!.length; to < items.length && (size += items[to]!.length + 1) <= FRAME_BYTES;) to++
    return Effect.flatMap(this.room.await, () => {
      const text = `[${items.slice(from, to).join(",")}]`
      this.unread.push([this.next, text.length])
      this.unreadBytes += text.length
      this.activeAt = this.timers.now()
      this.adjustRoom()
      this.events.onFrame(text, [this.number()])
      return this.send(items, to)
    })
  }

  onRead(frame: number): void {
    this.silentBeats = 0
    while (this.unread.size > 0 && this.unread.peek()![0] <= frame) this.unreadBytes -= this.unread.shift()![1]
    this.adjustRoom()
  }

  /** Returns the properties of the last frame. */
  end(): UserProperties {
    this.heartbeat?.cancel()
    return [this.number(), [Property.end, "1"]]
  }

  private number(): readonly [string, string] {
    return [Property.frame, `${this.next++}`]
  }

  private adjustRoom(): void {
    if (this.unread.size < WINDOW_FRAMES && this.unreadBytes < WINDOW_BYTES) this.room.unsafeOpen()
    else this.room.unsafeClose()
  }

  private scheduleBeat(): void {
    this.heartbeat = this.timers.after(HEARTBEAT_MILLIS, () => {
      if (++this.silentBeats > SILENT_BEATS) return this.events.onReaderLost()
      this.scheduleBeat()
      this.events.onFrame("[]", [this.number()])
    })
  }
}

/** For a caller that knows no frames: it gets all the items as one result, within the size limit. */
export const collector = (): { readonly emit: Emit, result(): string } => {
  const all: Array<string> = []
  let size = 0
  return {
    emit: (items) => {
      for (const item of items) {
        all.push(item)
        size += item.length + 1
      }
      if (size <= MAX_MESSAGE_SIZE) return Effect.void
      return Effect.fail(new RpcError.MessageTooLarge({ data: `the stream's items are over ${MAX_MESSAGE_SIZE} bytes` }))
    },
    result: () => `[${all.join(",")}]`
  }
}

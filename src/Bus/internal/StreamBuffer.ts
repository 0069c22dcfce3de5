/** A bounded buffer from a callback to a `Stream`. */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { BusError } from "../BusError.js"
import { Fifo } from "./Fifo.js"

const CAPACITY = 10_000
const CAPACITY_BYTES = 64 * 1024 * 1024

/** Overflow fails the stream, so that no gap goes unnoticed. */
export class StreamBuffer<A, E = never> {
  private readonly items: Fifo<readonly [item: A, size: number]> = new Fifo()
  private readonly changed: Effect.Latch = Effect.unsafeMakeLatch()
  private bytes: number = 0
  private ending: Option.Option<E | BusError> | undefined

  constructor(private readonly capacity: number = CAPACITY) {}

  /** Returns false where the item was not taken, because the stream has ended or has just overflowed. */
  offer(item: A, size: number): boolean {
    if (this.ending === undefined && (this.items.size >= this.capacity || this.bytes + size > CAPACITY_BYTES)) {
      const message = `The reader of a subscription fell ${this.items.size} messages (${this.bytes} bytes) behind`
      this.end(new BusError({ reason: "Full", message }))
    }
    if (this.ending !== undefined) return false
    this.items.push([item, size])
    this.bytes += size
    this.changed.unsafeOpen()
    return true
  }

  /** The reader gets what is buffered first. Only the first call counts. */
  end(error?: E | BusError): void {
    this.ending ??= Option.fromNullable(error)
    this.changed.unsafeOpen()
  }

  /** Removes and returns what nobody has read. */
  clear(): Array<A> {
    this.bytes = 0
    return this.items.clear().map(([item]) => item)
  }

  /** One item a pull, so that a reader that stops early leaves the rest for the next. */
  stream<B>(onTake: (item: A) => B): Stream.Stream<B, E | BusError> {
    const pull: Effect.Effect<Chunk.Chunk<B>, Option.Option<E | BusError>> = Effect.suspend(() => {
      const next = this.items.shift()
      if (next !== undefined) {
        this.bytes -= next[1]
        return Effect.succeed(Chunk.of(onTake(next[0])))
      }
      if (this.ending !== undefined) return Effect.fail(this.ending)
      this.changed.unsafeClose()
      return Effect.zipRight(this.changed.await, pull)
    })
    return Stream.repeatEffectChunkOption(pull)
  }
}

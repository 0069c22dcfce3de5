/** Stands in for the workers of one service: it refuses calls, and gives back any that a worker could have had. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Mailbox from "effect/Mailbox"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/BusError.js"
import { type Connection, type Delivery, type Message, WORKER_GROUP } from "../../../Bus/Driver.js"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import { StreamBuffer } from "../../../Bus/internal/StreamBuffer.js"
import { waitAtMost } from "../../../Bus/internal/Timers.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { PROBE } from "../../../Worker/Monitoring/DeliveryProbe.js"

const PREFETCH = 256

/** Time for the status of a Perl worker that has just subscribed to get here. */
const PAUSE = "25 millis"

/** What is kept of fire-and-forget requests, whose senders cannot be told. */
const MAX_KEPT = 10_000
const MAX_KEPT_BYTES = 4 * 1024 * 1024
const KEEP_MILLIS = 10 * 60_000

interface Kept<M extends Message<Uint8Array> = Message<Uint8Array>> {
  readonly message: M
  readonly at: number
}

/** A received payload is a view of all that was read with it. */
const copyOf = ({ address, expiry, payload, replyTo, userProperties }: Delivery): Message<Uint8Array> =>
  ({ address, payload: new Uint8Array(payload), replyTo, userProperties, expiry })

/** Undefined where nobody waits for an answer. */
const refusalOf = (message: Delivery): string | undefined => {
  // Perl hides a service's state from strangers. Our own clients would hear of it from the broker anyway.
  const isTold = [Property.auth, Property.callId].some((name) => propertyOf(message, name) !== undefined)
  const error = isTold ? new RpcError.MethodNotAvailable() : new RpcError.NotAuthorized()
  const request = RpcMessage.parseRequest(message.payload)
  const answers = [request].flat().flatMap((member) =>
    member.id === undefined ? [] : RpcMessage.printError(member.id, "error" in member ? member.error : error)
  )
  return answers.length === 0 ? undefined : Array.isArray(request) ? `[${answers.join(",")}]` : answers[0]
}

const refuse = (connection: Connection, message: Delivery, payload: string): Effect.Effect<void> => {
  const { correlationData, replyTo: address } = message
  const userProperties = message.userProperties?.filter(([name]) => name === Property.callerAddress)
  return address === undefined
    ? Effect.void
    : Effect.ignore(connection.publish({ address, payload, correlationData, userProperties }))
}

/** Succeeds with whether anybody took it. */
const giveBack = (connection: Connection, { at, message }: Kept, now: number): Effect.Effect<boolean> => {
  const expiry = message.expiry === undefined ? undefined : Math.max(Math.ceil(message.expiry - (now - at) / 1000), 1)
  return Effect.orElseSucceed(connection.publish({ ...message, isReliable: true, expiry }), () => false)
}

export class CallRejecter {
  private readonly kept: Set<Kept> = new Set()
  private keptBytes: number = 0
  private dropped: number = 0
  /** Taken from the broker, and not yet dealt with. */
  private readonly taken: Set<Delivery> = new Set()
  private readonly flushing: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)

  constructor(private readonly connection: Connection, private readonly service: string) {}

  /** Takes the service's calls until `isBack` or `release` says so, and the last of them is dealt with. */
  run(isBack: Effect.Effect<boolean>, release: Effect.Latch): Effect.Effect<void, BusError> {
    return Effect.scoped(Effect.gen(this, function* () {
      const member = yield* this.connection.driver.connect({ window: PREFETCH, isGroupMember: true })
      const buffer = new StreamBuffer<Delivery>()
      const consumer = yield* member.consume(
        Address.request(member.settings.role, this.service),
        { group: WORKER_GROUP, isReliable: true, onRefused: (error) => buffer.end(error) },
        (message) => buffer.offer(message, message.payload.length)
      )
      const taken = buffer.stream((message) => (this.taken.add(message), message))
      const inbox = yield* Mailbox.fromStream(taken, { capacity: PREFETCH })
      const leaving = yield* Effect.forkScoped(Effect.zipRight(release.await, member.leave([consumer])))
      // The backlog moves only as messages are acknowledged, so `leaving` cannot wait for it.
      yield* Fiber.join(leaving).pipe(
        Effect.zipRight(waitAtMost(member.settings.timeoutMillis, member.caughtUp)),
        Effect.map(() => buffer.end()),
        Effect.forkScoped
      )
      for (let isDone = false; !isDone;) {
        const [messages, done] = yield* inbox.takeAll
        const at = yield* MonotonicTime.now
        isDone = done
        yield* Effect.sleep(PAUSE)
        const hasLeft = yield* Effect.map(Fiber.poll(leaving), (exit) => exit._tag === "Some")
        const givesBack = hasLeft || (yield* isBack)
        // It leaves the group first, or what it gives back could come to it again.
        if (givesBack) yield* Effect.zipRight(release.open, Fiber.join(leaving))
        yield* Effect.forEach(messages, (message) => this.handle({ message, at }, givesBack), {
          concurrency: PREFETCH
        })
      }
    })).pipe(Effect.tapError(() => Effect.sync(() => this.taken.clear())))
  }

  /** Passes on what it has kept where a worker is back, and drops what is too old. */
  flush(isBack: boolean): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const now = yield* MonotonicTime.now
      for (const kept of this.kept) {
        if (now - kept.at < KEEP_MILLIS) break
        this.forget(kept)
        this.dropped++
      }
      // Each is kept until a worker has it, so that a stop in between still counts it.
      const passOn = (kept: Kept): Effect.Effect<void> =>
        Effect.map(giveBack(this.connection, kept, now), (isTaken) => isTaken ? this.forget(kept) : undefined)
      if (isBack) yield* Effect.forEach([...this.kept], passOn, { concurrency: PREFETCH, discard: true })
      yield* this.report(0)
    }).pipe(this.flushing.withPermits(1))
  }

  /** Drops what it holds. */
  close(why: "stopping" | "retired"): Effect.Effect<void> {
    return Effect.suspend(() => {
      const held = this.kept.size + [...this.taken].filter((message) => refusalOf(message) === undefined).length
      if (why === "stopping") DroppedRequests.add(held)
      return this.report(held)
    })
  }

  private report(more: number): Effect.Effect<void> {
    const count = this.dropped + more
    this.dropped = 0
    return count === 0
      ? Effect.void
      : Effect.logError(`Dropped ${count} fire-and-forget requests to ${this.service}, which has no worker`)
  }

  private handle(taken: Kept<Delivery>, givesBack: boolean): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { message } = taken
      // A worker's probe is repeated, and an answer from here would pass for another worker's.
      const isProbe = propertyOf(message, PROBE) !== undefined
      if (!isProbe && (!givesBack || !(yield* giveBack(this.connection, taken, yield* MonotonicTime.now)))) {
        const refusal = refusalOf(message)
        if (refusal === undefined) this.keep({ at: taken.at, message: copyOf(message) })
        else yield* refuse(this.connection, message, refusal)
      }
      this.taken.delete(message)
      message.ack()
    })
  }

  private keep(kept: Kept): void {
    const size = kept.message.payload.length
    if (this.kept.size >= MAX_KEPT || this.keptBytes + size > MAX_KEPT_BYTES) return void this.dropped++
    this.kept.add(kept)
    this.keptBytes += size
  }

  private forget(kept: Kept): void {
    if (this.kept.delete(kept)) this.keptBytes -= kept.message.payload.length
  }
}

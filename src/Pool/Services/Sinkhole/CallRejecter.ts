/**
 * Consumes the requests of one service that has no workers.
 *
 * It answers calls with an error, and keeps fire-and-forget requests for the next worker. When a worker is back, it
 * leaves the group and requeues what it has taken, by sending it to the service's address again.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Stream from "effect/Stream"
import * as Address from "../../../Bus/Address.js"
import { BusError } from "../../../Bus/Bus.js"
import { type Connection, type Delivery, MAX_MESSAGE_SIZE, type Message, WORKER_GROUP } from "../../../Bus/Driver.js"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import { quote } from "../../../Bus/internal/SafeText.js"
import { StreamBuffer } from "../../../Bus/internal/StreamBuffer.js"
import { waitAtMost } from "../../../Bus/internal/Timers.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { Property, propertyOf } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { PROBE } from "../../../Worker/Monitoring/DeliveryProbe.js"

const WINDOW = 256

/** The wait before each batch is refused, in which the status of a Perl worker that has just started can arrive. */
const REFUSAL_DELAY = "25 millis"

/** Bounds on the fire-and-forget requests that are kept, since their senders cannot get an error. */
const MAX_KEPT = 10_000
const MAX_KEPT_BYTES = 4 * 1024 * 1024
const KEEP_MILLIS = 10 * 60_000

interface Received<M extends Message<Uint8Array> = Message<Uint8Array>> {
  readonly message: M
  readonly at: number
}

/** A received payload shares its memory with all that was read with it, so one that is kept is copied. */
const copyOf = ({ address, expiry, payload, replyTo, userProperties }: Delivery): Message<Uint8Array> =>
  ({ address, payload: new Uint8Array(payload), replyTo, userProperties, expiry })

/** The error response to a request. Undefined where nobody waits for one. */
const errorResponse = (message: Delivery): string | undefined => {
  // Perl hides a service's state from callers without `auth`. Our own clients would learn it from the broker anyway.
  const mayKnow = [Property.auth, Property.callId].some((name) => propertyOf(message, name) !== undefined)
  const error = mayKnow ? new RpcError.MethodNotAvailable() : new RpcError.NotAuthorized()
  const request = RpcMessage.parseRequest(message.payload)
  const answers = [request].flat().flatMap((member) =>
    member.id === undefined ? [] : RpcMessage.printError(member.id, "error" in member ? member.error : error)
  )
  return answers.length === 0 ? undefined : Array.isArray(request) ? `[${answers.join(",")}]` : answers[0]
}

const respond = (connection: Connection, message: Delivery, payload: string): Effect.Effect<void> => {
  const { correlationData, replyTo: address } = message
  const userProperties = message.userProperties?.filter(([name]) => name === Property.callerAddress)
  return address === undefined
    ? Effect.void
    : Effect.ignore(connection.publish({ address, payload, correlationData, userProperties }))
}

/** Succeeds with whether a consumer took it. */
const requeue = (connection: Connection, { at, message }: Received, now: number): Effect.Effect<boolean> => {
  const expiry = message.expiry === undefined ? undefined : Math.max(Math.ceil(message.expiry - (now - at) / 1000), 1)
  return Effect.orElseSucceed(connection.publish({ ...message, isReliable: true, expiry }), () => false)
}

export class CallRejecter {
  private readonly kept: Set<Received> = new Set()
  private keptBytes: number = 0
  private dropped: number = 0
  /** Taken from the broker, and not yet dealt with. */
  private readonly taken: Set<Delivery> = new Set()
  private readonly flushing: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)

  constructor(private readonly connection: Connection, private readonly service: string) {}

  /** Takes requests until `isBack` is true or `stop` opens. Completes when the last of them is dealt with. */
  run(isBack: Effect.Effect<boolean>, stop: Effect.Latch): Effect.Effect<void, BusError> {
    return Effect.scoped(Effect.gen(this, function* () {
      const member = yield* this.connection.driver.connect({ window: WINDOW, isGroupMember: true })
      const buffer = new StreamBuffer<Delivery>()
      const consumer = yield* member.consume(
        Address.request(member.settings.role, this.service),
        { group: WORKER_GROUP, isReliable: true, onRefused: (error) => buffer.end(error) },
        (message) => this.receive(message, buffer)
      )
      const leaving = yield* Effect.forkScoped(Effect.zipRight(stop.await, member.leave([consumer])))
      // The backlog moves only with our acks, so `leaving` cannot wait for it.
      yield* Fiber.join(leaving).pipe(
        Effect.zipRight(waitAtMost(member.settings.timeoutMillis, member.caughtUp)),
        Effect.map(() => buffer.end()),
        Effect.forkScoped
      )
      const batches = buffer.stream((first) => [first, ...buffer.clear()])
      yield* Stream.runForEach(batches, (batch) => Effect.gen(this, function* () {
        const at = yield* MonotonicTime.now
        yield* Effect.sleep(REFUSAL_DELAY)
        const requeues = leaving.unsafePoll() !== null || (yield* isBack)
        // It leaves the group first, or what it requeues could come to it again.
        if (requeues) yield* Effect.zipRight(stop.open, Fiber.join(leaving))
        yield* Effect.forEach(batch, (message) => this.handle({ message, at }, requeues), { concurrency: WINDOW })
      }))
    })).pipe(Effect.tapError(() => Effect.sync(() => this.taken.clear())))
  }

  /** Drops the kept requests that are too old, and requeues the others if a worker is back. */
  flush(isBack: boolean): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const now = yield* MonotonicTime.now
      for (const kept of this.kept) {
        if (now - kept.at < KEEP_MILLIS) break
        this.forget(kept)
        this.dropped++
      }
      // Each is kept until a worker has it, so that a stop in between still counts it.
      const requeueKept = (kept: Received): Effect.Effect<void> =>
        Effect.map(requeue(this.connection, kept, now), (isTaken) => isTaken ? this.forget(kept) : undefined)
      if (isBack) yield* Effect.forEach([...this.kept], requeueKept, { concurrency: WINDOW, discard: true })
      yield* this.logDropped(0)
    }).pipe(this.flushing.withPermits(1))
  }

  /** Drops what it holds. */
  close(why: "stopping" | "retired"): Effect.Effect<void> {
    return Effect.suspend(() => {
      const held = this.kept.size + [...this.taken].filter((message) => errorResponse(message) === undefined).length
      if (why === "stopping") DroppedRequests.add(held)
      return this.logDropped(held)
    })
  }

  private logDropped(more: number): Effect.Effect<void> {
    const count = this.dropped + more
    this.dropped = 0
    return count === 0
      ? Effect.void
      : Effect.logError(`Dropped ${count} fire-and-forget requests to ${this.service}, which has no worker`)
  }

  /** Only a part of a truncated request is here, so it can be neither answered nor requeued. It fails the run. */
  private receive(message: Delivery, buffer: StreamBuffer<Delivery>): void {
    if (!message.isTruncated) return void (buffer.offer(message, message.payload.length) && this.taken.add(message))
    const text = `A message on ${quote(message.address.text)} is over the limit of ${MAX_MESSAGE_SIZE} bytes`
    buffer.end(new BusError({ reason: "TooLarge", message: text }))
    message.ack()
  }

  private handle(taken: Received<Delivery>, requeues: boolean): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { message } = taken
      // A worker's delivery probe is dropped. The worker repeats it, and would take our answer for another worker's.
      const isProbe = propertyOf(message, PROBE) !== undefined
      if (!isProbe && (!requeues || !(yield* requeue(this.connection, taken, yield* MonotonicTime.now)))) {
        const response = errorResponse(message)
        if (response === undefined) this.keep({ at: taken.at, message: copyOf(message) })
        else yield* respond(this.connection, message, response)
      }
      this.taken.delete(message)
      message.ack()
    })
  }

  private keep(kept: Received): void {
    const size = kept.message.payload.length
    if (this.kept.size >= MAX_KEPT || this.keptBytes + size > MAX_KEPT_BYTES) return void this.dropped++
    this.kept.add(kept)
    this.keptBytes += size
  }

  private forget(kept: Received): void {
    if (this.kept.delete(kept)) this.keptBytes -= kept.message.payload.length
  }
}

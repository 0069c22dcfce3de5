/** Stands in for the workers of one service: it refuses calls, and gives back any that a worker could have had. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Mailbox from "effect/Mailbox"
import * as Stream from "effect/Stream"
import type { BusError } from "../../../Bus/BusError.js"
import type { BusService, Message } from "../../../Bus/BusService.js"
import * as DroppedRequests from "../../../Bus/internal/DroppedRequests.js"
import * as MonotonicTime from "../../../Bus/internal/MonotonicTime.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import * as MethodName from "../../../Rpc/internal/MethodName.js"
import * as RpcError from "../../../Rpc/RpcError.js"
import { Property } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import { PROBE } from "../../../Worker/Monitoring/DeliveryProbe.js"

const PREFETCH = 256

/** Time for the status of a Perl worker that has just subscribed to get here. */
const PAUSE = "25 millis"

/** What is kept of fire-and-forget requests, whose senders cannot be told. */
const MAX_KEPT = 10_000
const MAX_KEPT_BYTES = 4 * 1024 * 1024
const KEEP_MILLIS = 10 * 60_000

type Request = Pick<Message, "topic" | "payload" | "responseTopic" | "correlationData" | "userProperties" | "expiry">

interface Kept<M extends Request = Request> {
  readonly message: M
  readonly at: number
}

/** A received payload is a view of all that was read with it. */
const copyOf = ({ expiry, payload, responseTopic, topic, userProperties }: Message): Request => ({
  topic,
  payload: new Uint8Array(payload),
  responseTopic,
  correlationData: undefined,
  userProperties,
  expiry
})

/** Undefined where nobody waits for an answer. */
const refusalOf = ({ payload, userProperties }: Message): string | undefined => {
  // Perl hides a service's state from strangers. Our own clients would hear of it from the broker anyway.
  const isTold = Property.auth in userProperties || Property.callId in userProperties
  const error = isTold ? new RpcError.MethodNotAvailable() : new RpcError.NotAuthorized()
  const request = RpcMessage.parseRequest(payload)
  const answers = [request].flat().flatMap((member) =>
    member.id === undefined ? [] : RpcMessage.printError(member.id, "error" in member ? member.error : error)
  )
  return answers.length === 0 ? undefined : Array.isArray(request) ? `[${answers.join(",")}]` : answers[0]
}

const refuse = (bus: BusService, message: Message, refusal: string): Effect.Effect<void> => {
  const { correlationData, responseTopic, userProperties: { [Property.callerAddress]: address } } = message
  const userProperties = address === undefined ? undefined : { [Property.callerAddress]: address }
  return responseTopic === undefined
    ? Effect.void
    : Effect.ignore(bus.publish(responseTopic, refusal, { correlationData, userProperties }))
}

/** Succeeds with whether anybody took it. */
const giveBack = (bus: BusService, { at, message }: Kept, now: number): Effect.Effect<boolean> => {
  const { correlationData, payload, responseTopic, topic, userProperties } = message
  const expiry = message.expiry && Duration.subtract(message.expiry, now - at)
  return bus.publish(topic, payload, { qos: 1, correlationData, responseTopic, userProperties, expiry }).pipe(
    Effect.match({ onFailure: () => false, onSuccess: ({ unheard }) => !unheard })
  )
}

export class CallRejecter {
  private readonly kept: Set<Kept> = new Set()
  private keptBytes: number = 0
  private dropped: number = 0
  /** Taken from the broker, and not yet dealt with. */
  private readonly taken: Set<Message> = new Set()
  private readonly flushing: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)

  constructor(private readonly bus: BusService, private readonly service: string) {}

  /** Takes the service's calls until `isBack` or `release` says so, and the last of them is dealt with. */
  run(isBack: Effect.Effect<boolean>, release: Effect.Latch): Effect.Effect<void, BusError> {
    return Effect.scoped(Effect.gen(this, function* () {
      const topic = MethodName.shared(MethodName.requestTopic(this.bus.role, this.service))
      const subscription = yield* this.bus.subscribe(topic, { manualAck: true, prefetch: PREFETCH })
      const taken = Stream.map(subscription.messages, (message) => (this.taken.add(message), message))
      const inbox = yield* Mailbox.fromStream(taken, { capacity: PREFETCH })
      const leaving = yield* Effect.forkScoped(Effect.zipRight(release.await, subscription.unsubscribe))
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
        Effect.map(giveBack(this.bus, kept, now), (isTaken) => isTaken ? this.forget(kept) : undefined)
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

  private handle(taken: Kept<Message>, givesBack: boolean): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const { message } = taken
      // A worker's probe is repeated, and an answer from here would pass for another worker's.
      const isProbe = PROBE in message.userProperties
      if (!isProbe && (!givesBack || !(yield* giveBack(this.bus, taken, yield* MonotonicTime.now)))) {
        const refusal = refusalOf(message)
        if (refusal === undefined) this.keep({ at: taken.at, message: copyOf(message) })
        else yield* refuse(this.bus, message, refusal)
      }
      this.taken.delete(message)
      yield* message.ack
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

/** What a worker does with each message: refuse it, match it with a job that it has, or put it in line. */
import * as Effect from "effect/Effect"
import { type Delivery, MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import { BoundedMap } from "../../Bus/internal/BoundedMap.js"
import { LinkedQueue } from "../../Bus/internal/LinkedQueue.js"
import { quote } from "../../Bus/internal/SafeText.js"
import { scanIfLong } from "../../Rpc/Codec/Json/Prescan.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { isControl, isNotificationOf, Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { ActiveRequest, type ServiceRuntime } from "./ActiveRequest.js"
import * as MemoryBudget from "./MemoryBudget.js"
import * as Reply from "./Reply.js"
import { declinedAgain, StoppedMethods } from "./StoppedMethods.js"

/** Bounds on what waits in the worker itself: calls and notifications each, and their bytes together. */
export const MAX_WAITING = 10_000
const MAX_HELD_BYTES = 256 * 1024 * 1024

/** Cancellations are remembered for calls that are still at the broker: up to this many, and for this long. */
const MAX_CANCELLED = 50_000
const CANCELLED_MILLIS = 60_000
const MAX_KEY_LENGTH = 256

/** A router names the remote caller in a property, and takes responses on any of its lanes. */
const keyOf = (message: Delivery, id: RpcMessage.Id): string =>
  `${id} ${propertyOf(message, Property.callerAddress) ?? message.replyTo?.text}`

export class Admission {
  /** Waiting, running, or with an answer that has not left yet. */
  readonly jobs: LinkedQueue<ActiveRequest> = new LinkedQueue()
  /** Called whenever the last job has finished. */
  onIdle: (() => void) | undefined
  /** Set late in a drain, to decide over each call in place of the line. */
  onLateCall: ((job: ActiveRequest) => void) | undefined
  readonly stopped: StoppedMethods
  private readonly byKey: Map<string, ActiveRequest> = new Map()
  private readonly cancelled: BoundedMap<string | undefined, true> = new BoundedMap(MAX_CANCELLED, CANCELLED_MILLIS)
  private heldBytes: number = 0

  constructor(readonly desk: ServiceRuntime, private readonly maxWaiting: number) {
    this.stopped = new StoppedMethods(desk.dispatcher.routes)
  }

  onRequest(message: Delivery): void {
    const { ack, isTruncated } = message
    const outline = scanIfLong(message.payload)
    const request = isTruncated
      ? new RpcMessage.Malformed(new RpcError.MessageTooLarge({ data: `the request is over ${MAX_MESSAGE_SIZE} bytes` }))
      : RpcMessage.parseRequest(message.payload, RpcMessage.MAX_BATCH, outline)
    if (request instanceof RpcMessage.Malformed) return this.refuse(message, ack, request)

    // Other clients may use one id for many calls.
    const id = Array.isArray(request) || propertyOf(message, Property.callId) === undefined ? undefined : request.id
    // A key is dear to make, and a worker whose handlers end at once has nothing to match it with.
    const mayBeKnown = this.byKey.size > 0 || !this.cancelled.isEmpty
    const key = id !== undefined && mayBeKnown ? keyOf(message, id) : undefined
    const original = key === undefined ? undefined : this.byKey.get(key)
    if (original !== undefined) {
      // A second copy is acknowledged with the first, whose connection may be gone.
      return original.whenFinished(ack)
    }

    const { lane } = this.desk
    const parsedBytes = MemoryBudget.sizeOf(outline)
    const fits = MemoryBudget.hasRoom(parsedBytes)
    const job = this.admit(message, request, parsedBytes, false, ack)
    if (this.cancelled.get(key)) job.end("cancelled")
    // It may come back here, and must not be taken for a second copy then.
    else if (this.stopped.has(request, false)) return this.decline(job, message)
    else if (this.onLateCall !== undefined) this.onLateCall(job)
    else if (fits && lane.calls.size === 0 && lane.gate.hasRoom(lane)) job.enqueue()
    else this.wait(job, fits && lane.calls.size < this.maxWaiting)
    if (id !== undefined && !job.isFinished) this.register(job, key ?? keyOf(message, id))
  }

  onNotification(message: Delivery): void {
    const { connection, dispatcher, fork, lane } = this.desk
    const outline = scanIfLong(message.payload)
    const request = message.isTruncated
      ? undefined
      : RpcMessage.parseRequest(message.payload, RpcMessage.MAX_BATCH, outline)
    const isValid = request !== undefined && "method" in request && request.id === undefined
    if (!isValid || !isNotificationOf(message, connection.settings.role, request.method)) {
      return void fork(Effect.logError(`The message on ${quote(message.address.text)} is not a notification of that name`))
    }
    // A wildcard also brings the notifications of the services below ours.
    if (dispatcher.routes.find(request.method, true).method === undefined || this.stopped.has(request, true)) return
    const parsedBytes = MemoryBudget.sizeOf(outline)
    const hasPlace = MemoryBudget.hasRoom(parsedBytes) && lane.notifications.size < MAX_WAITING
    this.wait(this.admit(message, request, parsedBytes, true, () => {}), hasPlace)
  }

  onControl(message: Delivery): void {
    const control = RpcMessage.parseIncoming(message.payload)?.body
    if (control?.ping === true) return Reply.publish(this.desk.connection, message, "", undefined, () => {})
    if (!isControl(control)) return
    const key = keyOf(message, `${control.id}`)
    const job = this.byKey.get(key)
    if (control.read !== undefined) return job?.sender?.onRead(control.read)
    job?.giveUp("cancelled")
    if (key.length <= MAX_KEY_LENGTH) this.cancelled.set(key, true, this.desk.connection.timers.now())
  }

  private admit(
    message: Delivery,
    request: RpcMessage.Request | Array<RpcMessage.Request | RpcMessage.Malformed>,
    parsedBytes: number,
    isNotification: boolean,
    ack: () => void
  ): ActiveRequest {
    const size = message.payload.length
    const job: ActiveRequest = new ActiveRequest(this.desk, message, request, isNotification, () => {
      ack()
      this.jobs.remove(place)
      this.heldBytes -= size
      MemoryBudget.release(parsedBytes)
      if (this.jobs.size === 0) this.onIdle?.()
    })
    const place = this.jobs.push(job)
    this.heldBytes += size
    MemoryBudget.hold(parsedBytes)
    return job
  }

  private decline(job: ActiveRequest, message: Delivery): void {
    const refuse = (): void => job.end(new RpcError.MethodNotAvailable({ data: "its workers no longer accept it" }))
    const properties = declinedAgain(message)
    if (properties === undefined) refuse()
    else job.offerBack(refuse, properties)
  }

  private register(job: ActiveRequest, key: string): void {
    this.byKey.set(key, job)
    job.whenFinished(() => this.byKey.delete(key))
  }

  private wait(job: ActiveRequest, hasPlace: boolean): void {
    if (hasPlace && this.heldBytes <= MAX_HELD_BYTES) job.enqueue()
    else job.end(new RpcError.Overloaded({ data: "too many requests are waiting at the worker" }))
  }

  private refuse(message: Delivery, ack: () => void, { error, id }: RpcMessage.Malformed): void {
    const { connection, dispatcher, fork } = this.desk
    dispatcher.routes.unknown.metrics.onRejected(error._tag)
    fork(Effect.logError(`Refused a message on ${quote(message.address.text)}. ${error.message}`))
    Reply.respond(connection, message, RpcMessage.printError(id, error), undefined, undefined, ack)
  }
}

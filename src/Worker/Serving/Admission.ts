/** What a worker does with each message that arrives: refuse it, match it with an active request, or queue it. */
import * as Effect from "effect/Effect"
import { type Delivery, MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import { BoundedMap } from "../../Bus/internal/BoundedMap.js"
import { InFlightMap } from "../../Bus/internal/InFlightMap.js"
import { LinkedQueue } from "../../Bus/internal/LinkedQueue.js"
import { quote } from "../../Bus/internal/SafeText.js"
import { scanIfLong } from "../../Rpc/Codec/Json/Prescan.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { isControl, isNotificationOf, Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { ActiveRequest } from "./ActiveRequest.js"
import * as MemoryBudget from "./MemoryBudget.js"
import * as Reply from "./Reply.js"
import { RequestBatch } from "./RequestBatch.js"
import type { ServiceRuntime } from "./ServiceRuntime.js"
import { declinedAgain, StoppedMethods } from "./StoppedMethods.js"

/** Bounds on what waits in the worker itself: calls and notifications each, and their bytes together. */
export const MAX_WAITING = 10_000
const MAX_HELD_BYTES = 256 * 1024 * 1024

/** Cancellations are remembered for calls that are still at the broker: up to this many, and for this long. */
const MAX_CANCELLED = 50_000
const CANCELLED_MILLIS = 60_000
const MAX_KEY_LENGTH = 256

/** A router names the remote caller in a property, and takes responses at any of its addresses. */
const keyOf = (message: Delivery, id: RpcMessage.Id): string =>
  `${id} ${propertyOf(message, Property.callerAddress) ?? message.replyTo?.text}`

export class Admission {
  /** Waiting, running, or with an answer that has not left yet. */
  readonly requests: LinkedQueue<ActiveRequest> = new LinkedQueue()
  /** Called whenever the last request has finished. */
  onIdle: (() => void) | undefined
  /** Set late in a drain, to decide over each call in place of the queue. */
  onLateCall: ((request: ActiveRequest) => void) | undefined
  readonly stopped: StoppedMethods
  private readonly byKey: InFlightMap<string, ActiveRequest> = new InFlightMap()
  private readonly cancelled: BoundedMap<string | undefined, true> = new BoundedMap(MAX_CANCELLED, CANCELLED_MILLIS)
  private heldBytes: number = 0

  constructor(readonly runtime: ServiceRuntime, private readonly maxWaiting: number) {
    this.stopped = new StoppedMethods(runtime.dispatcher.routes)
  }

  onRequest(message: Delivery): void {
    const scan = scanIfLong(message.payload)
    const parsed = message.isTruncated
      ? new RpcMessage.Malformed(new RpcError.MessageTooLarge({ data: `the request is over ${MAX_MESSAGE_SIZE} bytes` }))
      : RpcMessage.parseRequest(message.payload, RpcMessage.MAX_BATCH, scan)
    if (parsed instanceof RpcMessage.Malformed) return this.refuse(message, parsed)
    const batch = new RequestBatch(parsed)
    // Other clients may use one id for many calls.
    const id = propertyOf(message, Property.callId) === undefined ? undefined : batch.single?.id
    const key = id === undefined ? undefined : keyOf(message, id)
    const original = key === undefined ? undefined : this.byKey.get(key)
    // A second copy is acknowledged with the first, whose connection may be gone.
    if (original !== undefined) return original.whenFinished(message.ack)

    const { queue } = this.runtime
    const parsedBytes = MemoryBudget.sizeOf(scan)
    const fits = MemoryBudget.hasRoom(parsedBytes)
    const request = this.admit(message, batch, parsedBytes, false)
    if (this.cancelled.get(key)) request.abort("cancelled")
    // It may come back here, and must not be taken for a second copy then.
    else if (this.stopped.has(parsed, false)) return this.decline(request, message)
    else if (this.onLateCall !== undefined) this.onLateCall(request)
    else if (fits && queue.calls.size === 0 && queue.limiter.hasRoom(queue)) request.enqueue()
    else this.enqueueIf(request, fits && queue.calls.size < this.maxWaiting)
    if (key === undefined || request.isFinished) return
    this.byKey.set(key, request)
    request.whenFinished(() => this.byKey.delete(key))
  }

  onNotification(message: Delivery): void {
    const { connection, dispatcher, queue } = this.runtime
    const { address, isTruncated, payload } = message
    const scan = scanIfLong(payload)
    const parsed = isTruncated ? undefined : RpcMessage.parseRequest(payload, RpcMessage.MAX_BATCH, scan)
    const isValid = parsed !== undefined && "method" in parsed && parsed.id === undefined
    if (!isValid || !isNotificationOf(message, connection.settings.role, parsed.method)) {
      return this.logError(`The message on ${quote(address.text)} is not a notification of that name`)
    }
    // A wildcard also brings the notifications of the services below ours.
    if (dispatcher.routes.find(parsed.method, true).method === undefined || this.stopped.has(parsed, true)) return
    const parsedBytes = MemoryBudget.sizeOf(scan)
    const hasRoom = MemoryBudget.hasRoom(parsedBytes) && queue.notifications.size < MAX_WAITING
    this.enqueueIf(this.admit(message, new RequestBatch(parsed), parsedBytes, true), hasRoom)
  }

  onControl(message: Delivery): void {
    const control = RpcMessage.parseIncoming(message.payload)?.body
    if (control?.ping === true) return Reply.send(this.runtime.connection, message, "", undefined, () => {})
    if (!isControl(control)) return
    const key = keyOf(message, `${control.id}`)
    const request = this.byKey.get(key)
    if (control.read !== undefined) return request?.stream?.onRead(control.read)
    request?.cancel("cancelled")
    if (key.length <= MAX_KEY_LENGTH) this.cancelled.set(key, true, this.runtime.connection.timers.now())
  }

  private admit(message: Delivery, batch: RequestBatch, parsedBytes: number, isNotification: boolean): ActiveRequest {
    const size = message.payload.length
    const request: ActiveRequest = new ActiveRequest(this.runtime, message, batch, isNotification, () => {
      message.ack()
      this.requests.remove(node)
      this.heldBytes -= size
      MemoryBudget.release(parsedBytes)
      if (this.requests.size === 0) this.onIdle?.()
    })
    const node = this.requests.push(request)
    this.heldBytes += size
    MemoryBudget.hold(parsedBytes)
    return request
  }

  private decline(request: ActiveRequest, message: Delivery): void {
    const refuse = (): void =>
      request.abort(new RpcError.MethodNotAvailable({ data: "its workers no longer accept it" }))
    const properties = declinedAgain(message)
    if (properties === undefined) refuse()
    else request.requeue(refuse, properties)
  }

  private enqueueIf(request: ActiveRequest, hasRoom: boolean): void {
    if (hasRoom && this.heldBytes <= MAX_HELD_BYTES) request.enqueue()
    else request.abort(new RpcError.Overloaded({ data: "too many requests are waiting at the worker" }))
  }

  private refuse(message: Delivery, { error, id }: RpcMessage.Malformed): void {
    const { connection, dispatcher } = this.runtime
    dispatcher.routes.unknown.metrics.onRejected(error._tag)
    this.logError(`Refused a message on ${quote(message.address.text)}. ${error.message}`)
    Reply.respond(connection, message, RpcMessage.printError(id, error), undefined, undefined, message.ack)
  }

  private logError(text: string): void {
    this.runtime.dispatcher.fibers.fork(Effect.logError(text))
  }
}

/** A request's life at a worker: it waits for a slot, runs on a fiber, is answered, and is acknowledged. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import { BusError } from "../../Bus/BusError.js"
import type { Delivery, UserProperties } from "../../Bus/Driver.js"
import * as DroppedRequests from "../../Bus/internal/DroppedRequests.js"
import type { LinkedQueue, QueueNode } from "../../Bus/internal/LinkedQueue.js"
import { quote } from "../../Bus/internal/SafeText.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import type { Deadline } from "../../Rpc/internal/CallContext.js"
import type { StandardError } from "../../Rpc/internal/StandardError.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { expiryFor, Property, propertyOf, remainingOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import type { Task } from "./ConcurrencyLimiter.js"
import { dispatch, type Output } from "./Dispatcher.js"
import { type Answer, failure } from "./ErrorResponse.js"
import type { Route } from "./HandlerTable.js"
import * as Reply from "./Reply.js"
import { requestContext, senderOf, withExactParams } from "./Request.js"
import { RequestBatch } from "./RequestBatch.js"
import { RequestDeadline } from "./RequestDeadline.js"
import type { ServiceRuntime } from "./ServiceRuntime.js"
import { collector, StreamSender } from "./StreamSender.js"

/** Why a request ends early: with an error for its caller, with no answer, to go to another worker, or by a stop. */
export type AbortReason = StandardError | "cancelled" | "requeued" | "stopped"

const NO_ITEMS: Output = { emit: () => Effect.void }

const deadlinePassed = (): StandardError => new RpcError.RequestTimeout({ data: "its deadline passed at the worker" })

export const streamStopped = (): StandardError => new RpcError.StreamBroken({ data: "its worker is stopping" })

/** One message. The members of a JSON-RPC batch run one after another, in one slot. */
export class ActiveRequest implements Task, Deadline {
  /** That of a single request. A batch has the route for unknown methods. */
  readonly route: Route
  stream: StreamSender | undefined
  isFinished: boolean = false
  private readonly waitingIn: LinkedQueue<Task>
  private readonly deadline: RequestDeadline
  private node: QueueNode<Task> | undefined
  /** The member that is running, or else the last that ran. */
  private running: { readonly request: RpcMessage.Request, readonly route: Route } | undefined
  private fiber: Fiber.RuntimeFiber<unknown> | undefined
  private abortReason: AbortReason | undefined
  /** Aborts a batch once its running member, which may not be interrupted, has finished. */
  private deferredAbort: AbortReason | undefined
  private isAnswered: boolean = false
  private isCountedAsDropped: boolean = false

  constructor(
    private readonly runtime: ServiceRuntime,
    private readonly message: Delivery,
    private readonly batch: RequestBatch,
    private readonly isNotification: boolean,
    /** Called once, when the answer has left. */
    private onFinished: () => void
  ) {
    this.route = batch.single === undefined ? runtime.dispatcher.routes.unknown : this.routeOf(batch.single)
    this.waitingIn = isNotification ? runtime.queue.notifications : runtime.queue.calls
    this.deadline = new RequestDeadline(runtime.connection.timers, remainingOf(message))
  }

  get isWaitingCall(): boolean {
    return !this.isNotification && this.node?.isQueued === true
  }

  /** `task` runs before the earlier ones. */
  whenFinished(task: () => void): void {
    const earlier = this.onFinished
    this.onFinished = () => void (task(), earlier())
  }

  enqueue(): void {
    this.node = this.waitingIn.push(this)
    this.runtime.queue.limiter.startWaiting()
    this.deadline.onPassed(() => this.cancel(deadlinePassed()))
  }

  remaining(): number {
    const isBound = !this.isAnswered && this.abortReason === undefined && this.isInterruptible
    return isBound ? this.deadline.remaining() : Infinity
  }

  /** Runs the members that have no answer yet, each on a fiber of its own, and then answers and frees the slot. */
  start(): void {
    const { batch, runtime } = this
    for (let request = batch.next(); request !== undefined; request = batch.next()) {
      // A busy event loop runs the deadline's timer late.
      this.abortReason ??= this.deferredAbort ?? (this.deadline.remaining() <= 0 ? deadlinePassed() : undefined)
      if (this.abortReason !== undefined) {
        this.finishAborted(this.abortReason)
        return runtime.queue.release()
      }
      const { route } = this.running = { request, route: this.routeOf(request) }
      const fiber = this.fiber = this.execute(request, route)
      const exit = fiber.unsafePoll()
      if (exit === null) {
        fiber.addObserver((exit) => (this.record(exit), this.start()))
        // A stream's first frames go out inside `execute`, and can fail there.
        if (this.abortReason !== undefined) fiber.unsafeInterruptAsFork(FiberId.none)
        return
      }
      this.record(exit)
    }
    this.respond(batch.print())
    runtime.queue.release()
  }

  /** The caller has gone, or its time is up. A method can opt out of being interrupted for that. */
  cancel(reason: AbortReason): void {
    if (this.isInterruptible) this.abort(reason)
    else this.deferredAbort ??= reason
  }

  /** A running handler is interrupted, and the request ends once its finalizers have run. */
  abort(reason: AbortReason): void {
    if (this.isAnswered || this.abortReason !== undefined) return
    this.abortReason = reason
    if (this.running !== undefined) return this.fiber?.unsafeInterruptAsFork(FiberId.none)
    if (this.node !== undefined) this.waitingIn.remove(this.node)
    this.finishAborted(reason)
  }

  /** For a stop that cannot wait for this request, or finish it. */
  countAsDropped(): void {
    if (!this.isAnswered && !this.isCountedAsDropped) DroppedRequests.add(this.batch.unanswered.length)
    this.isCountedAsDropped = true
  }

  /** Sends a call that is not running back to the broker. Where no other worker is there for it, `otherwise` runs. */
  requeue(otherwise: () => void, userProperties: UserProperties | undefined = this.message.userProperties): void {
    const { address, correlationData, payload, replyTo } = this.message
    const remaining = this.deadline.remaining()
    // The next worker reads from the expiry how much of the request's time is gone.
    const expiry = remaining === Infinity || this.message.expiry === undefined
      ? this.message.expiry
      : expiryFor(Math.max(remaining, 0))
    if (this.node !== undefined) this.waitingIn.remove(this.node)
    this.abortReason = "requeued"
    const message = { address, payload, isReliable: true, replyTo, correlationData, expiry, userProperties }
    this.runtime.connection.send(message, (result) => {
      if (result === "sent") return this.finish()
      this.abortReason = undefined
      otherwise()
    })
  }

  private get isInterruptible(): boolean {
    return this.running?.route.method?.interruptible !== false
  }

  private routeOf({ method }: RpcMessage.Request): Route {
    return this.runtime.dispatcher.routes.find(method, this.isNotification)
  }

  private execute({ exactParams, id, method, params }: RpcMessage.Request, route: Route): Fiber.RuntimeFiber<Answer> {
    const { message } = this
    const isStream = route.method?.kind === "stream"
    const kind = this.isNotification ? "notification" : id === undefined ? "fire" : isStream ? "stream" : "call"
    const context = withExactParams(requestContext({ method, kind }, params, senderOf(message), this), exactParams)
    const parent = Tracing.fromTraceparent(propertyOf(message, Property.traceparent))
    return dispatch(this.runtime.dispatcher, route, context, parent, isStream ? this.streamOutput(id) : NO_ITEMS)
  }

  /** Frames where the caller has asked for them, and otherwise one list. */
  private streamOutput(id: RpcMessage.Id | undefined): Output {
    if (this.batch.single && id !== undefined && propertyOf(this.message, Property.stream) !== undefined) {
      return { emit: (items) => (this.stream ??= this.openStream(id)).send(items) }
    }
    const items = collector()
    return { emit: items.emit, finish: (answer) => typeof answer === "string" ? items.result() : answer }
  }

  /** The deadline was for the start of the stream. From here on, heartbeats bound it. */
  private openStream(id: RpcMessage.Id): StreamSender {
    const { connection, name } = this.runtime
    this.deadline.clear()
    return new StreamSender(connection.timers, name, {
      onReaderLost: () => this.abort(new RpcError.StreamBroken({ data: "its reader has gone silent" })),
      onFrame: (items, properties) =>
        Reply.send(connection, this.message, RpcMessage.printResult(id, items), properties, (result) => {
          if (!(result instanceof BusError)) return
          const Failure = result.reason === "TooLarge" ? RpcError.MessageTooLarge : RpcError.StreamBroken
          this.abort(new Failure({ data: result.message }))
        })
    })
  }

  /** A member that was interrupted by `abort` stays unanswered. */
  private record(exit: Exit.Exit<Answer>): void {
    // A handler that finished in spite of an abort has a result worth sending; a stream may have lost a frame.
    if (Exit.isSuccess(exit) && (this.abortReason === undefined || !this.stream)) return this.batch.record(exit.value)
    if (this.abortReason !== undefined) return
    this.logError("interrupted itself")
    this.batch.record(failure(new RpcError.ServerError()))
  }

  private finishAborted(reason: AbortReason): void {
    if (reason === "requeued") return this.requeue(() => this.finishAborted("stopped"))
    if (reason === "stopped") this.countAsDropped()
    const error = reason === "cancelled" ? undefined : reason === "stopped" ? this.stopError : reason
    const { unanswered } = this.batch
    for (const request of unanswered) {
      // The dispatcher has counted the one that it ran.
      if (request !== this.running?.request) this.routeOf(request).metrics.onRejected(error?._tag ?? "Interrupted")
    }
    if (error === undefined) return this.finish()
    if (unanswered.some(({ id }) => id === undefined)) this.logError(`was given up: ${error.message}`)
    this.respond(this.batch.print(failure(error)))
  }

  private get stopError(): StandardError {
    if (this.stream !== undefined) return streamStopped()
    return this.running !== undefined
      ? new RpcError.ServerError({ data: "the worker stopped before the handler had finished" })
      : new RpcError.MethodNotAvailable({ data: "the last worker has stopped" })
  }

  private logError(what: string): void {
    const { single } = this.batch
    const subject = single ? `Request ${quote(single.method)}` : "A batch"
    this.runtime.dispatcher.fibers.fork(Effect.logError(`${subject} ${what}`))
  }

  /** `text` is undefined where nobody expects a response. */
  private respond(text: string | undefined): void {
    if (text === undefined) return this.finish()
    this.isAnswered = true
    const payload = Reply.deflated(text, this.route.method?.deflateAbove)
    const instead = (error: StandardError): string => new RequestBatch(this.batch.parsed).print(failure(error))!
    Reply.respond(this.runtime.connection, this.message, payload, this.stream?.end(), instead, () => this.finish())
  }

  private finish(): void {
    this.isAnswered = this.isFinished = true
    this.deadline.clear()
    this.stream?.end()
    this.onFinished()
  }
}

/** One message at a worker, from its arrival to its PUBACK: waiting, running, answered. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Tracer from "effect/Tracer"
import { BusError } from "../../Bus/BusError.js"
import type { Connection, Delivery, UserProperties } from "../../Bus/Driver.js"
import * as DroppedRequests from "../../Bus/internal/DroppedRequests.js"
import type { LinkedQueue, QueueNode } from "../../Bus/internal/LinkedQueue.js"
import { quote } from "../../Bus/internal/SafeText.js"
import type { Timer } from "../../Bus/internal/Timers.js"
import * as RpcMessage from "../../Rpc/Codec/RpcMessage.js"
import type { Deadline } from "../../Rpc/internal/CallContext.js"
import type { StandardError } from "../../Rpc/internal/StandardError.js"
import * as Tracing from "../../Rpc/internal/Tracing.js"
import * as RpcError from "../../Rpc/RpcError.js"
import { expiryFor, Property, propertyOf, remainingOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import type { Isolate } from "./AsyncContextIsolation.js"
import { BatchRequest, type Member } from "./BatchRequest.js"
import type { ServiceQueue, Task } from "./ConcurrencyLimiter.js"
import { dispatch, type Dispatcher, dispatchNow, noItems } from "./Dispatcher.js"
import { type Answer, failure, print } from "./ErrorResponse.js"
import type { Route } from "./HandlerTable.js"
import * as Reply from "./Reply.js"
import { type RequestContext, requestContext, senderOf, withExactParams } from "./Request.js"
import { collector, StreamSender } from "./StreamSender.js"

/** What the jobs of one service share. */
export interface ServiceRuntime {
  readonly connection: Connection
  readonly dispatcher: Dispatcher
  readonly lane: ServiceQueue
  /** This worker's name for itself in frames and in its will. */
  readonly name: string
  /** Whether a tracer is installed, so that each request gets a span. */
  readonly isTraced: boolean
  readonly fork: <A>(effect: Effect.Effect<A>, serving?: RequestContext) => Fiber.RuntimeFiber<A>
  readonly isolate: Isolate
}

/** Why a job was ended early: with an error for its caller, with none, to go to another worker, or by a stop. */
export type Ending = StandardError | "cancelled" | "handed back" | "stopped"

const deadlinePassed = (): StandardError => new RpcError.RequestTimeout({ data: "its deadline passed at the worker" })

export const streamStopped = (): StandardError => new RpcError.StreamBroken({ data: "its worker is stopping" })

export class ActiveRequest implements Task, Deadline {
  /** That of a single request. A batch's members each have their own. */
  readonly route: Route
  sender: StreamSender | undefined
  isFinished: boolean = false
  private readonly batch: BatchRequest | undefined
  /** `route`, or that of the batch's member that is running. */
  private running: Route
  /** The member of a batch that was running when the job was ended. */
  private interrupted: Member | undefined
  private readonly line: LinkedQueue<Task>
  private place: QueueNode<Task> | undefined
  private isStarted: boolean = false
  private fiber: Fiber.RuntimeFiber<unknown> | undefined
  private dueAt: number
  private deadline: Timer | undefined
  private ending: Ending | undefined
  /** Ends a batch once its running member, which may not be interrupted, has finished. */
  private deferredEnding: Ending | undefined
  private isAnswered: boolean = false
  private isCounted: boolean = false

  constructor(
    private readonly desk: ServiceRuntime,
    private readonly message: Delivery,
    private readonly request: RpcMessage.Request | Array<Member>,
    private readonly isNotification: boolean,
    /** Called once, when the answer has left. */
    private onFinished: () => void
  ) {
    const { connection, dispatcher: { routes }, lane } = desk
    this.batch = Array.isArray(request) ? new BatchRequest(request) : undefined
    this.route = this.running = Array.isArray(request) ? routes.unknown : routes.find(request.method, isNotification)
    this.line = isNotification ? lane.notifications : lane.calls
    this.dueAt = connection.timers.now() + remainingOf(message)
  }

  get isWaitingCall(): boolean {
    return !this.isNotification && this.place?.isQueued === true
  }

  /** `task` runs before those that were there. */
  whenFinished(task: () => void): void {
    const earlier = this.onFinished
    this.onFinished = () => void (task(), earlier())
  }

  enqueue(): void {
    this.place = this.line.push(this)
    this.desk.lane.gate.pump()
    // Most handlers have ended by now, and need no timer.
    if (this.isAnswered || this.dueAt === Infinity) return
    const { timers } = this.desk.connection
    this.deadline ??= timers.after(this.dueAt - timers.now(), () => this.expire())
  }

  remaining(): number {
    if (this.isAnswered || this.ending !== undefined || this.running.method?.interruptible === false) return Infinity
    return this.dueAt - this.desk.connection.timers.now()
  }

  start(): void {
    const { batch, desk } = this
    this.isStarted = !this.isLate
    if (!this.isStarted) {
      this.expire()
      return desk.lane.release()
    }
    if (batch !== undefined) this.runMembers(batch)
    else desk.isolate(() => this.run(this.request as RpcMessage.Request))
  }

  /** The caller has gone, or its time is up: a method can opt out of being interrupted for that. */
  giveUp(ending: Ending): void {
    if (!this.isStarted || this.running.method?.interruptible !== false) this.end(ending)
    else this.deferredEnding ??= ending
  }

  /** A running handler is interrupted, and its job ends once its finalizers have run. */
  end(ending: Ending): void {
    if (this.isAnswered || this.ending !== undefined) return
    this.ending = ending
    if (this.isStarted) return this.fiber?.unsafeInterruptAsFork(FiberId.none)
    if (this.place !== undefined) this.line.remove(this.place)
    this.conclude(ending)
  }

  /** For a stop that cannot wait for this job, or finish it. */
  countAsGivenUp(): void {
    if (!this.isAnswered && !this.isCounted) DroppedRequests.add(this.batch?.unanswered.length ?? 1)
    this.isCounted = true
  }

  /** Offers a call that is not running to the service's other workers. Where none takes it, `otherwise` decides. */
  offerBack(otherwise: () => void, userProperties: UserProperties | undefined = this.message.userProperties): void {
    const { correlationData, payload, replyTo, address } = this.message
    // The next worker reads from the expiry how much of the request's time is gone.
    const expiry = this.dueAt === Infinity || this.message.expiry === undefined
      ? this.message.expiry
      : expiryFor(Math.max(this.dueAt - this.desk.connection.timers.now(), 0))
    if (this.place !== undefined) this.line.remove(this.place)
    this.ending = "handed back"
    const message = { address, payload, isReliable: true, replyTo, correlationData, expiry, userProperties }
    this.desk.connection.send(message, (outcome) => {
      if (outcome === "sent") return this.finish()
      this.ending = undefined
      otherwise()
    })
  }

  /** A busy event loop runs timers late. */
  private get isLate(): boolean {
    return this.dueAt <= this.desk.connection.timers.now()
  }

  private expire(): void {
    this.giveUp(deadlinePassed())
  }

  private run(request: RpcMessage.Request): void {
    const { desk, route } = this
    // A job that has waited starts inside the fiber of the one before it, whose context it must not see.
    const needsFiber = desk.isTraced || route.method?.kind === "stream" || Fiber.getCurrentFiber()._tag === "Some"
    if (needsFiber) return this.fork(this.execute(request, route))
    const context = this.contextOf(request, route)
    const outcome = dispatchNow(desk.dispatcher, route, context.request, this.parentSpan)
    if (typeof outcome !== "string") return this.fork(outcome, context)
    this.answer(outcome)
    desk.lane.release()
  }

  private fork(work: Effect.Effect<Answer>, context?: RequestContext): void {
    const fiber = this.fiber = this.desk.fork(work, context)
    fiber.addObserver((exit) => {
      const answer = this.answerOf(exit)
      if (answer === undefined) this.conclude(this.ending!)
      else this.answer(answer)
      this.desk.lane.release()
    })
    // A stream's first frames go out inside `fork`, and can fail there.
    if (this.ending !== undefined) fiber.unsafeInterruptAsFork(FiberId.none)
  }

  /** Each member is a request of its own, on a fiber of its own. The batch holds one slot for them all. */
  private runMembers(batch: BatchRequest): void {
    const { desk } = this
    for (let member = batch.next(); member !== undefined; member = batch.next()) {
      this.ending ??= this.deferredEnding ?? (this.isLate ? deadlinePassed() : undefined)
      if (this.ending !== undefined) {
        this.conclude(this.ending)
        return desk.lane.release()
      }
      const work = this.execute(member, this.running = desk.dispatcher.routes.find(member.method, false))
      const fiber = this.fiber = desk.isolate(() => desk.fork(work))
      const record = (exit: Exit.Exit<Answer>): void => {
        const answer = this.answerOf(exit)
        if (answer === undefined) this.interrupted = member
        else batch.record(answer)
      }
      const exit = fiber.unsafePoll()
      if (exit === null) return fiber.addObserver((exit) => (record(exit), this.runMembers(batch)))
      record(exit)
    }
    this.answer(undefined)
    desk.lane.release()
  }

  private get parentSpan(): Tracer.AnySpan | undefined {
    return Tracing.fromTraceparent(propertyOf(this.message, Property.traceparent))
  }

  private contextOf({ exactParams, id, method, params }: RpcMessage.Request, route: Route): RequestContext {
    const isStream = route.method?.kind === "stream"
    const kind = this.isNotification ? "notification" : id === undefined ? "fire" : isStream ? "stream" : "call"
    return withExactParams(requestContext({ method, kind }, params, senderOf(this.message), this), exactParams)
  }

  private execute(request: RpcMessage.Request, route: Route): Effect.Effect<Answer> {
    const { desk: { dispatcher }, message, parentSpan: parent } = this
    const { id } = request
    const context = this.contextOf(request, route)
    if (route.method?.kind !== "stream") return dispatch(dispatcher, route, context, parent, noItems)
    if (this.batch === undefined && id !== undefined && propertyOf(message, Property.stream) !== undefined) {
      return dispatch(dispatcher, route, context, parent, (items) => (this.sender ??= this.openStream(id)).send(items))
    }
    const items = collector()
    const answered = dispatch(dispatcher, route, context, parent, items.emit)
    return Effect.map(answered, (answer) => typeof answer === "string" ? items.result() : answer)
  }

  /** The deadline was for the start of the stream. From here on, heartbeats bound it. */
  private openStream(id: RpcMessage.Id): StreamSender {
    const { connection, name } = this.desk
    this.deadline?.cancel()
    this.dueAt = Infinity
    return new StreamSender(connection.timers, name, {
      onSilence: () => this.end(new RpcError.StreamBroken({ data: "its reader has gone silent" })),
      onFrame: (items, properties) =>
        Reply.publish(connection, this.message, RpcMessage.printResult(id, items), properties, (outcome) => {
          if (!(outcome instanceof BusError)) return
          const Failure = outcome.reason === "TooLarge" ? RpcError.MessageTooLarge : RpcError.StreamBroken
          this.end(new Failure({ data: outcome.message }))
        })
    })
  }

  /** Undefined where the job's `ending` has interrupted the handler. */
  private answerOf(exit: Exit.Exit<Answer>): Answer | undefined {
    // A handler that finished in spite of being ended has a result worth sending; a stream may have lost a frame.
    if (Exit.isSuccess(exit) && (this.ending === undefined || this.sender === undefined)) return exit.value
    if (this.ending !== undefined) return undefined
    this.log("interrupted itself")
    return failure(new RpcError.ServerError())
  }

  private conclude(ending: Ending): void {
    if (ending === "handed back") return this.offerBack(() => this.conclude("stopped"))
    if (ending === "cancelled") {
      this.countUnstarted("Interrupted")
      return this.finish()
    }
    if (ending === "stopped") this.countAsGivenUp()
    const error = ending === "stopped" ? this.stopError : ending
    this.countUnstarted(error._tag)
    if ((this.batch?.unanswered ?? [this.request as RpcMessage.Request]).some(({ id }) => id === undefined)) {
      this.log(`was given up: ${error.message}`)
    }
    this.answer(failure(error))
  }

  private get stopError(): StandardError {
    if (this.sender !== undefined) return streamStopped()
    return this.isStarted
      ? new RpcError.ServerError({ data: "the worker stopped before the handler had finished" })
      : new RpcError.MethodNotAvailable({ data: "the last worker has stopped" })
  }

  /** A request that has started is counted by its dispatcher. */
  private countUnstarted(tag: string): void {
    if (this.batch === undefined) return this.isStarted ? undefined : this.route.metrics.onRejected(tag)
    for (const member of this.batch.unanswered) {
      if (member !== this.interrupted) this.desk.dispatcher.routes.find(member.method, false).metrics.onRejected(tag)
    }
  }

  private log(what: string): void {
    const name = Array.isArray(this.request) ? "A batch" : `Request ${quote(this.request.method)}`
    this.desk.fork(Effect.logError(`${name} ${what}`))
  }

  /** In a batch, `answer` is for the members that have none. */
  private answer(answer: Answer | undefined): void {
    const text = this.print(answer, this.batch)
    if (text === undefined) return this.finish()
    this.isAnswered = true
    const payload = Reply.deflated(text, this.route.method?.deflateAbove)
    const instead = (error: StandardError): string =>
      this.print(failure(error), this.batch && new BatchRequest(this.batch.members))!
    Reply.respond(this.desk.connection, this.message, payload, this.sender?.end(), instead, () => this.finish())
  }

  /** Undefined where nobody expects an answer. */
  private print(answer: Answer | undefined, batch: BatchRequest | undefined): string | undefined {
    if (batch !== undefined) return batch.print(answer)
    const { id } = this.request as RpcMessage.Request
    return id === undefined ? undefined : print(id, answer!)
  }

  private finish(): void {
    this.isAnswered = this.isFinished = true
    this.deadline?.cancel()
    this.sender?.end()
    this.onFinished()
  }
}

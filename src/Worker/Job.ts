/** One message at a worker, from its arrival to its PUBACK: waiting, running, answered. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Tracer from "effect/Tracer"
import { BusError } from "../Bus/BusError.js"
import type { Line, Place } from "../Bus/Line.js"
import type { Connection } from "../Bus/Mqtt/Connection.js"
import { MAX_PACKET_SIZE } from "../Bus/Mqtt/Link.js"
import { quote } from "../Bus/Text.js"
import type { Timer } from "../Bus/Timers.js"
import type { Publish } from "../Bus/Wire/Packet.js"
import type { Deadline } from "../Rpc/Ambient.js"
import * as JsonRpc from "../Rpc/JsonRpc.js"
import { expiryFor, Property, propertyOf, remainingOf } from "../Rpc/OverBus/Protocol.js"
import * as RpcError from "../Rpc/RpcError.js"
import type { StandardError } from "../Rpc/StandardError.js"
import * as Tracing from "../Rpc/Tracing.js"
import { type Answer, failure, print } from "./Answer.js"
import { dispatch, type Dispatcher, dispatchNow, noItems } from "./Dispatcher.js"
import type { Lane, Task } from "./Gate.js"
import * as Reply from "./Reply.js"
import { senderOf, type Serving, serving } from "./Request.js"
import type { Route } from "./Routes.js"
import { collector, StreamSender } from "./StreamSender.js"

/** What the jobs of one service share. */
export interface Desk {
  readonly connection: Connection
  readonly dispatcher: Dispatcher
  readonly lane: Lane
  /** This worker's name for itself in frames and in its will. */
  readonly name: string
  /** Whether a tracer is installed, so that each request gets a span. */
  readonly isTraced: boolean
  readonly fork: <A>(effect: Effect.Effect<A>, serving?: Serving) => Fiber.RuntimeFiber<A>
}

type Member = JsonRpc.Request | JsonRpc.Malformed

/** A batch has one for each member, unless one answer holds for them all. */
type Answers = Answer | Array<Answer>

/** Why a job was ended early: with an error for its caller, with none, or to be offered to another worker. */
export type Ending = StandardError | "cancelled" | "handed back"

export const stopped = (): StandardError =>
  new RpcError.ServerError({ data: "the worker stopped before the handler had finished" })

export class Job implements Task, Deadline {
  /** That of a single request. A batch's members each have their own. */
  readonly route: Route
  sender: StreamSender | undefined
  isFinished: boolean = false
  private readonly line: Line<Task>
  private place: Place<Task> | undefined
  private isStarted: boolean = false
  private fiber: Fiber.RuntimeFiber<unknown> | undefined
  private dueAt: number
  private deadline: Timer | undefined
  private ending: Ending | undefined
  private isAnswered: boolean = false

  constructor(
    private readonly desk: Desk,
    private readonly message: Publish,
    private readonly request: JsonRpc.Request | Array<Member>,
    private readonly isNotification: boolean,
    /** Called once, when the answer has left. */
    private onFinished: () => void
  ) {
    const { connection, dispatcher: { routes }, lane } = desk
    this.route = Array.isArray(request) ? routes.unknown : routes.find(request.method, isNotification)
    this.line = isNotification ? lane.notifications : lane.calls
    this.dueAt = connection.timers.now() + remainingOf(message)
  }

  get isWaitingCall(): boolean {
    return !this.isNotification && this.place?.isInLine === true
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
    if (this.isAnswered || this.ending !== undefined || this.route.method?.interruptible === false) return Infinity
    return this.dueAt - this.desk.connection.timers.now()
  }

  start(): void {
    // A busy event loop runs timers late.
    if (this.dueAt <= this.desk.connection.timers.now()) {
      this.expire()
      return this.desk.lane.release()
    }
    this.isStarted = true
    const { desk, request, route } = this
    if (Array.isArray(request)) return this.fork(this.executeBatch(request))
    // A job that has waited starts inside the fiber of the one before it, whose context it must not see.
    const needsFiber = desk.isTraced || route.method?.kind === "stream" || Fiber.getCurrentFiber()._tag === "Some"
    if (needsFiber) return this.fork(this.execute(request, route, true))
    const context = this.contextOf(request, route)
    const outcome = dispatchNow(desk.dispatcher, route, context.request, this.parentSpan)
    if (typeof outcome !== "string") return this.fork(outcome, context)
    this.answer(outcome)
    desk.lane.release()
  }

  /** The caller has gone, or its time is up: a method can opt out of being interrupted for that. */
  giveUp(ending: Ending): void {
    if (!this.isStarted || this.route.method?.interruptible !== false) this.end(ending)
  }

  /** A running handler is interrupted, and its job ends once its finalizers have run. */
  end(ending: Ending): void {
    if (this.isAnswered || this.ending !== undefined) return
    this.ending = ending
    if (this.isStarted) return this.fiber?.unsafeInterruptAsFork(FiberId.none)
    if (this.place !== undefined) this.line.remove(this.place)
    if (ending !== "handed back") this.route.metrics.onTurnedAway(ending === "cancelled" ? "Interrupted" : ending._tag)
    this.conclude(ending)
  }

  /** Offers a call that is not running to the service's other workers. Where none takes it, `otherwise` decides. */
  offerBack(otherwise: () => void): void {
    const { correlationData, payload, responseTopic, topic, userProperties } = this.message
    // The next worker reads from the expiry how much of the request's time is gone.
    const expiry = this.dueAt === Infinity || this.message.expiry === undefined
      ? this.message.expiry
      : expiryFor(Math.max(this.dueAt - this.desk.connection.timers.now(), 0))
    if (this.place !== undefined) this.line.remove(this.place)
    this.ending = "handed back"
    const message = { topic, payload, qos: 1 as const, responseTopic, correlationData, expiry, userProperties }
    this.desk.connection.outbox.send(message, (outcome) => {
      if (outcome === "sent") return this.finish()
      this.ending = undefined
      otherwise()
    })
  }

  private fork(work: Effect.Effect<Answers>, context?: Serving): void {
    const fiber = this.fiber = this.desk.fork(work, context)
    fiber.addObserver((exit) => {
      this.onExit(exit)
      this.desk.lane.release()
    })
    // A stream's first frames go out inside `fork`, and can fail there.
    if (this.ending !== undefined) fiber.unsafeInterruptAsFork(FiberId.none)
  }

  private expire(): void {
    this.giveUp(new RpcError.RequestTimeout({ data: "its deadline passed at the worker" }))
  }

  /** Results past the size limit are not kept: a thousand large ones could exhaust the process. */
  private executeBatch(members: ReadonlyArray<Member>): Effect.Effect<Array<Answer>> {
    let size = 0
    return Effect.forEach(members, (member) => Effect.map(this.executeMember(member), (answer) => {
      if (member.id === undefined) return "null"
      size += typeof answer === "string" ? answer.length : print(member.id, answer).length
      if (size <= MAX_PACKET_SIZE) return answer
      return failure(new RpcError.MessageTooLarge({ data: `the batch's results are over ${MAX_PACKET_SIZE} bytes` }))
    }))
  }

  private executeMember(member: Member): Effect.Effect<Answer> {
    if (member instanceof JsonRpc.Malformed) return Effect.succeed(failure(member.error))
    return this.execute(member, this.desk.dispatcher.routes.find(member.method, false), false)
  }

  private get parentSpan(): Tracer.AnySpan | undefined {
    return Tracing.fromTraceparent(propertyOf(this.message, Property.traceparent))
  }

  private contextOf({ id, method, params }: JsonRpc.Request, route: Route): Serving {
    const isStream = route.method?.kind === "stream"
    const kind = this.isNotification ? "notification" : id === undefined ? "fire" : isStream ? "stream" : "call"
    return serving({ method, kind }, params, senderOf(this.message), this)
  }

  private execute(request: JsonRpc.Request, route: Route, isAlone: boolean): Effect.Effect<Answer> {
    const { desk: { dispatcher }, message, parentSpan: parent } = this
    const { id } = request
    const context = this.contextOf(request, route)
    if (route.method?.kind !== "stream") return dispatch(dispatcher, route, context, parent, noItems)
    if (isAlone && id !== undefined && propertyOf(message, Property.stream) !== undefined) {
      return dispatch(dispatcher, route, context, parent, (items) => (this.sender ??= this.openStream(id)).send(items))
    }
    const items = collector()
    const answered = dispatch(dispatcher, route, context, parent, items.emit)
    return Effect.map(answered, (answer) => typeof answer === "string" ? items.result() : answer)
  }

  /** The deadline was for the start of the stream. From here on, heartbeats bound it. */
  private openStream(id: JsonRpc.Id): StreamSender {
    const { connection, name } = this.desk
    this.deadline?.cancel()
    this.dueAt = Infinity
    return new StreamSender(connection.timers, name, {
      onSilence: () => this.end(new RpcError.StreamBroken({ data: "its reader has gone silent" })),
      onFrame: (items, properties) =>
        Reply.publish(connection, this.message, JsonRpc.printResult(id, items), properties, (outcome) => {
          if (!(outcome instanceof BusError)) return
          const Failure = outcome.reason === "TooLarge" ? RpcError.MessageTooLarge : RpcError.StreamBroken
          this.end(new Failure({ data: outcome.message }))
        })
    })
  }

  private onExit(exit: Exit.Exit<Answers>): void {
    // A handler that finished in spite of being ended has a result worth sending; a stream may have lost a frame.
    if (Exit.isSuccess(exit) && (this.ending === undefined || this.sender === undefined)) return this.answer(exit.value)
    if (this.ending !== undefined) return this.conclude(this.ending)
    this.log("interrupted itself")
    this.answer(failure(new RpcError.ServerError()))
  }

  private conclude(ending: Ending): void {
    if (ending === "cancelled") return this.finish()
    if (ending === "handed back") {
      const unserved = new RpcError.MethodNotAvailable({ data: "the last worker has stopped" })
      return this.offerBack(() => this.conclude(this.isStarted ? stopped() : unserved))
    }
    if (!Array.isArray(this.request) && this.request.id === undefined) this.log(`was given up: ${ending.message}`)
    this.answer(failure(ending))
  }

  private log(what: string): void {
    const name = Array.isArray(this.request) ? "A batch" : `Request ${quote(this.request.method)}`
    this.desk.fork(Effect.logError(`${name} ${what}`))
  }

  private answer(answers: Answers): void {
    const text = this.print(answers)
    if (text === undefined) return this.finish()
    this.isAnswered = true
    const payload = Reply.deflated(text, this.route.method?.deflateAbove)
    const instead = (error: StandardError): string => this.print(failure(error))!
    Reply.respond(this.desk.connection, this.message, payload, this.sender?.end(), instead, () => this.finish())
  }

  /** Undefined where nobody expects an answer. */
  private print(answers: Answers): string | undefined {
    const { request } = this
    const at = (index: number): Answer => Array.isArray(answers) ? answers[index]! : answers
    if (!Array.isArray(request)) return request.id === undefined ? undefined : print(request.id, at(0))
    const texts = request.flatMap(({ id }, index) => id === undefined ? [] : print(id, at(index)))
    return texts.length === 0 ? undefined : `[${texts.join(",")}]`
  }

  private finish(): void {
    this.isAnswered = this.isFinished = true
    this.deadline?.cancel()
    this.sender?.end()
    this.onFinished()
  }
}

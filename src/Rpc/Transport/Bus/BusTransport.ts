/** The client's transport over a bus. There is one for each connection, however many clients use it. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import * as Address from "../../../Bus/Address.js"
import { type BusError, closed } from "../../../Bus/BusError.js"
import type { Bus } from "../../../Bus/BusService.js"
import { type Connection, currentConnection, type Delivery, MAX_MESSAGE_SIZE, type Peer } from "../../../Bus/Driver.js"
import { BoundedMap } from "../../../Bus/internal/BoundedMap.js"
import { InFlightMap } from "../../../Bus/internal/InFlightMap.js"
import { StreamBuffer } from "../../../Bus/internal/StreamBuffer.js"
import * as RpcMessage from "../../Codec/RpcMessage.js"
import * as MethodName from "../../internal/MethodName.js"
import * as RpcError from "../../RpcError.js"
import type { Notification, OutgoingRequest, Transport } from "../Transport.js"
import * as Envelope from "./Envelope.js"
import { inflate, isDeflated } from "./Inflate.js"
import { type CallTable, PendingCall } from "./PendingCall.js"
import { PendingStream } from "./PendingStream.js"
import { idAtStart, UnreadableResponse } from "./UnreadableResponse.js"
import { isNotificationOf, Property, propertyOf } from "./WireProtocol.js"

/** For this long after a death or a reconnect, a service that nobody serves is taken to be on its way back. */
const RECOVERY_MILLIS = 15_000
const MAX_RECOVERING = 100_000

type Listener = (notification: Notification, incoming: NonNullable<RpcMessage.Incoming>, size: number) => void

const transports = new WeakMap<Connection, BusTransport>()

/**
 * Runs `setUp` in the connection's own fiber and scope, so that no caller's interruption leaves it half done. Callers
 * share one attempt, and the first after a failure makes another.
 */
const sharedAttempt = <A>(
  connection: Connection,
  setUp: Effect.Effect<A, BusError, Scope.Scope>
): Effect.Effect<A, BusError> => {
  let outcome: Effect.Effect<A, BusError> | undefined
  return Effect.suspend(() => {
    if (outcome !== undefined) return outcome
    const attempt = Deferred.unsafeMake<A, BusError>(FiberId.none)
    outcome = attempt
    connection.run(Effect.flatMap(Effect.exit(Scope.extend(setUp, connection.scope)), (exit) => {
      outcome = Exit.isSuccess(exit) ? exit : undefined
      return Deferred.done(attempt, exit)
    }))
    return attempt
  })
}

export class BusTransport implements Transport, CallTable {
  readonly inbox: Address.Address
  readonly pending: InFlightMap<number, PendingCall> = new InFlightMap()
  isClosed: boolean = false
  private lastId: number = 0
  /** Those who listen for notifications addressed to this client. */
  private readonly listeners: Set<Listener> = new Set()
  /** By service, with "" for all of them. */
  private readonly recoveringSince: BoundedMap<string, number> = new BoundedMap(MAX_RECOVERING, RECOVERY_MILLIS)
  private readonly ready: Effect.Effect<Transport, BusError>
  private readonly readyForDeaths: Effect.Effect<Transport, BusError>

  /** Ready for responses; with `watchesDeaths` also for workers' deaths, which only some calls need. */
  static get(watchesDeaths: boolean): Effect.Effect<Transport, BusError, Bus> {
    return Effect.flatMap(currentConnection, (connection) => BusTransport.of(connection, watchesDeaths))
  }

  static of(connection: Connection, watchesDeaths: boolean): Effect.Effect<Transport, BusError> {
    let transport = transports.get(connection)
    if (transport === undefined) transports.set(connection, transport = new BusTransport(connection))
    return watchesDeaths ? transport.readyForDeaths : transport.ready
  }

  private constructor(readonly connection: Connection) {
    this.inbox = Address.inbox(connection.clientId)
    this.ready = sharedAttempt(connection, Effect.as(this.openInbox(), this))
    this.readyForDeaths = sharedAttempt(connection, Effect.zipLeft(this.ready, this.watchDeaths()))
  }

  call(request: OutgoingRequest): Effect.Effect<unknown, RpcError.CallError> {
    let call: PendingCall | undefined
    const response = Effect.async<unknown, RpcError.CallError>((resume) =>
      (call = new PendingCall(this, ++this.lastId, request, resume)).start()
    )
    // A canceler of `Effect.async` would miss an interruption just after the request is sent. With
    // `Effect.onInterrupt`, V8 keeps finished calls until a full collection, which costs the caller half as much again.
    return Effect.uninterruptibleMask((restore) =>
      Effect.catchAllCause(restore(response), (cause) => {
        call?.abandon()
        return Effect.failCause(cause)
      })
    )
  }

  stream(
    request: OutgoingRequest
  ): Effect.Effect<Stream.Stream<unknown, RpcError.CallError>, RpcError.CallError, Scope.Scope> {
    return Effect.suspend(() => {
      let call: PendingStream | undefined
      const abandon = Effect.sync(() => call?.abandon())
      const started = Effect.async<unknown, RpcError.CallError>((resume) => {
        call = new PendingStream(this, ++this.lastId, request, resume)
        call.start()
        return abandon
      })
      return Effect.addFinalizer(() => abandon).pipe(Effect.zipRight(started), Effect.map(() => call!.items))
    })
  }

  fire(request: OutgoingRequest): Effect.Effect<void, RpcError.CallError> {
    const options = { replyTo: this.inbox, id: undefined, ttlMillis: request.timeoutMillis, isStream: false }
    return Effect.matchEffect(
      this.connection.publish(Envelope.forRequest(this.connection.settings, request, options), request.timeoutMillis),
      {
        onFailure: (error) => Effect.fail(Envelope.toCallError(error, request.method)),
        onSuccess: (hasConsumers) =>
          hasConsumers ? Effect.void : Effect.fail(new RpcError.MethodNotAvailable({ method: request.method }))
      }
    )
  }

  notify(request: OutgoingRequest): Effect.Effect<void, RpcError.CallError> {
    return Effect.mapBoth(this.connection.publish(Envelope.forNotification(this.connection.settings, request)), {
      onFailure: (error) => Envelope.toCallError(error, request.method),
      onSuccess: () => undefined
    })
  }

  listen(
    pattern: string,
    isExact: boolean = false
  ): Effect.Effect<Stream.Stream<Notification, BusError>, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const buffer = new StreamBuffer<Notification>()
      const offer: Listener = ({ method, params }, incoming, size) => {
        if (!MethodName.matches(pattern, method)) return
        buffer.offer({ method, params: isExact ? RpcMessage.exactly(incoming).body.params ?? null : params }, size)
      }
      yield* Effect.acquireRelease(
        Effect.sync(() => this.listeners.add(offer)),
        () => Effect.sync(() => void (this.listeners.delete(offer), buffer.end()))
      )
      const { role } = this.connection.settings
      const onRefused = (error: BusError): void => buffer.end(error)
      yield* this.connection.consume(Address.notification(role, pattern), { onRefused }, (message) => {
        const incoming = RpcMessage.parseIncoming(message.payload)
        const notification = incoming && RpcMessage.notificationOf(incoming)
        if (notification === undefined || !isNotificationOf(message, role, notification.method)) return
        offer(notification, incoming!, message.payload.length)
      })
      return buffer.stream((notification) => notification)
    })
  }

  isRecovering(service: string): boolean {
    const since = this.connection.timers.now() - RECOVERY_MILLIS
    return [service, ""].some((key) => (this.recoveringSince.get(key) ?? -Infinity) > since)
  }

  private openInbox(): Effect.Effect<void, BusError, Scope.Scope> {
    const { connection } = this
    return Effect.gen(this, function* () {
      yield* connection.consume(this.inbox, {}, (message) => this.onMessage(message))
      yield* connection.watch((isOnline) => this.onConnection(isOnline))
      yield* Effect.addFinalizer(() => Effect.sync(() => {
        this.isClosed = true
        this.forEachCall((call) => call.abandon(closed(connection.settings.id)))
      }))
    })
  }

  private watchDeaths(): Effect.Effect<void, BusError, Scope.Scope> {
    return this.connection.consumeDeaths({}, (peer) => this.onDeath(peer)).pipe(Effect.catchIf(
      (error) => error.reason === "Refused",
      (error) => Effect.logWarning(`${error.message}. A dead worker's calls will wait for their timeout.`)
    ))
  }

  private forEachCall(visit: (call: PendingCall) => void): void {
    for (const call of this.pending.values()) visit(call)
  }

  private markRecovering(service: string): void {
    const now = this.connection.timers.now()
    this.recoveringSince.set(service, now, now)
  }

  private onConnection(isOnline: boolean): void {
    this.markRecovering("")
    this.forEachCall((call) => call.onConnection(isOnline))
  }

  private onDeath({ name, service }: Peer): void {
    this.markRecovering(service ?? "")
    this.forEachCall((call) => call.onDeath(service, name))
  }

  private onMessage(message: Delivery): void {
    const { isTruncated, payload } = message
    if (isDeflated(payload) && !isTruncated) return void inflate(payload).then((body) => this.onPayload(body, message))
    if (isTruncated) {
      const why = `the response is over ${MAX_MESSAGE_SIZE} bytes`
      return this.onUnreadable(new UnreadableResponse("MessageTooLarge", why, idAtStart(payload)))
    }
    if (payload.length > 0) return this.onPayload(payload, message)
    const dropped = propertyOf(message, Property.dropped)
    if (dropped !== undefined) this.pending.get(Number(propertyOf(message, Property.callId)))?.onDropped(dropped)
  }

  private onUnreadable({ id, tag, why }: UnreadableResponse): void {
    if (id !== undefined) return this.pending.get(id)?.onUnreadable(tag, why)
    this.connection.run(Effect.logWarning(`A response names no call, so its call will time out: ${why}`))
  }

  private onPayload(payload: Uint8Array | UnreadableResponse, message: Delivery): void {
    if (payload instanceof UnreadableResponse) return this.onUnreadable(payload)
    const incoming = RpcMessage.parseIncoming(payload)
    if (incoming === undefined) {
      const why = "the response is no JSON object"
      return this.onUnreadable(new UnreadableResponse("InvalidResponse", why, idAtStart(payload)))
    }
    if (incoming.id === undefined) {
      const notification = RpcMessage.notificationOf(incoming)
      if (notification !== undefined) {
        for (const offer of this.listeners) offer(notification, incoming, payload.length)
      }
    } else if (typeof incoming.id === "number" || typeof incoming.id === "string") {
      // A response that matches nothing is late, or a second one.
      this.pending.get(Number(incoming.id))?.onResponse(incoming, message)
    }
  }
}

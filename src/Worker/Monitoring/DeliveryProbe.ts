/** Sends probe messages to check that the broker delivers this worker's requests and carries its responses. */
import * as Effect from "effect/Effect"
import { sequential } from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Address from "../../Bus/Address.js"
import { BusError, NOT_AUTHORIZED } from "../../Bus/BusError.js"
import { type Connection, type Delivery, type SendResult, WORKER_GROUP } from "../../Bus/Driver.js"
import { waitAtMost } from "../../Bus/internal/Timers.js"
import { printRequest, printResult } from "../../Rpc/Codec/RpcMessage.js"
import { controlAddress, PING, Property, propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import type { Admission } from "../Serving/Admission.js"
import * as Reply from "../Serving/Reply.js"

/** The user property of a probe and of its answer. Its value is the probe's `Route`. */
export const PROBE = "_bkpr_probe"

/**
 * `service` is the address of real requests, which any worker of the service may take. `own` is an address below it
 * that only this worker consumes. `census` is the control address, where only workers that know no probes answer.
 */
type Route = "service" | "own" | "census"

/** Time is counted in ticks, so that a blocked event loop is not taken for a silent broker. */
const TICK_MILLIS = 50
const TICKS = 60
const TICKS_A_ROUND = 5
/** Foreign workers get this long to answer the census before the service's address is probed. */
const CENSUS_TICKS = 2

/** How long to wait for a check's result. One that fails takes longer than its ticks on a busy host. */
export const ANSWER_MILLIS = 2 * TICKS * TICK_MILLIS

const CENSUS_EVERY_MILLIS = 60_000
const FOREIGN_MILLIS = 10 * 60_000
/** A broker logs each refusal, so after one no probe is tried for this long. */
const REFUSED_MILLIS = 10 * 60_000
const EXPIRY_SECONDS = 5

/** It is sent already expired, so a worker of an earlier release answers it without authorization or a handler. */
const REQUEST = printRequest("_bkpr.probe", "null", 0)
const RESPONSE = printResult("0", "null")

export const isProbe = (message: Delivery): boolean => propertyOf(message, PROBE) !== undefined

interface Findings {
  readonly answered: Set<string>
  /** Whether anything came by this worker's subscription to the service's requests. */
  hasReceived: boolean
  /** Opens once requests are known to arrive and responses to leave. */
  readonly confirmed: Effect.Latch
  readonly hasForeignWorkers: boolean
}

export class DeliveryProbe {
  private readonly connection: Connection
  private readonly service: string
  private findings: Findings | undefined
  private isListening: boolean = false
  private censusAt: number = -Infinity
  /** When a worker that knows no probes last answered. */
  private foreignAt: number = -Infinity
  /** When the broker's ACLs last kept this login from sending or receiving a probe. */
  private refusedAt: number = -Infinity
  private latest: { readonly isDelivered: boolean } | undefined
  private readonly oneAtATime: Effect.Semaphore = Effect.unsafeMakeSemaphore(1)

  /** `isWanted` says whether the worker means to get requests right now. */
  constructor(private readonly admission: Admission, private readonly isWanted: () => boolean) {
    this.connection = admission.runtime.connection
    this.service = admission.runtime.dispatcher.routes.service.name
  }

  /** Sees each message of the service's request address. Returns true for a probe, which it has answered. */
  onRequest(message: Delivery): boolean {
    if (this.findings !== undefined) this.findings.hasReceived = true
    if (!isProbe(message)) return false
    this.answer(message)
    return true
  }

  /**
   * Succeeds with false only where probes went out for all its ticks and did not come back. `hasForeignWorkers` says
   * that the service has workers that would log or count a probe, as Perl's do. Whoever asks during a check gets
   * its result, since waiting for a second check that fails would take longer than their timeout.
   */
  run(hasForeignWorkers: boolean): Effect.Effect<boolean> {
    return Effect.suspend(() => {
      const stale = this.latest
      return this.oneAtATime.withPermits(1)(Effect.gen(this, function* () {
        if (this.latest === undefined || this.latest === stale)
          this.latest = { isDelivered: yield* this.check(hasForeignWorkers) }
        return this.latest.isDelivered
      }))
    })
  }

  private check(hasForeignWorkers: boolean): Effect.Effect<boolean> {
    return Effect.gen(this, function* () {
      if (this.isInconclusive) return true
      yield* this.listen
      const confirmed = Effect.unsafeMakeLatch()
      const findings = this.findings = { answered: new Set<string>(), hasReceived: false, confirmed, hasForeignWorkers }
      const { timers } = this.connection
      if (timers.now() - this.censusAt >= CENSUS_EVERY_MILLIS) {
        this.censusAt = timers.now()
        this.send("census", false)
      }
      const serviceTick = timers.now() - this.censusAt < CENSUS_TICKS * TICK_MILLIS ? CENSUS_TICKS : 0
      for (let tick = 0; tick < TICKS; tick++) {
        const { answered, hasReceived } = findings
        if (this.isInconclusive || this.isConfirmed(findings)) return true
        // An unreliable probe passes a backlog and a full window. Only a reliable one is told of a refusal.
        const isReliable = (this.admission.requests.size === 0 && !hasReceived) || tick === TICKS / 2
        if (tick % TICKS_A_ROUND === 0 && !answered.has("own")) this.send("own", isReliable)
        const isLate = tick > TICKS / 2
        // Foreign workers get probes only late, if `own` is silent: an ACL may allow only the service's address.
        if (tick % TICKS_A_ROUND === serviceTick && (!this.isMixed(findings) || isLate)) {
          // Some brokers deliver round-robin, and the earlier probes may all wait for workers with no room.
          this.send("service", isReliable && !(isLate && answered.has("own")))
        }
        yield* waitAtMost(TICK_MILLIS, confirmed.await)
      }
      return false
    }).pipe(
      // Without the subscriptions, nothing can be found out.
      Effect.catchAll((error) => Effect.as(Effect.sync(() => this.onSendResult(error)), true)),
      Effect.ensuring(Effect.sync(() => this.findings = undefined))
    )
  }

  private isMixed({ hasForeignWorkers }: Findings): boolean {
    return hasForeignWorkers || this.connection.timers.now() - this.foreignAt < FOREIGN_MILLIS
  }

  private isConfirmed(findings: Findings): boolean {
    const { answered, hasReceived } = findings
    if (hasReceived && answered.size > 0) return true
    return answered.has("own") && (this.isMixed(findings) || answered.has("service"))
  }

  /** Whether silence proves nothing. A broker that queues past the window sends nothing to a worker with no room. */
  private get isInconclusive(): boolean {
    const { queue } = this.admission.runtime
    const isRefused = this.connection.timers.now() - this.refusedAt < REFUSED_MILLIS
    const isFull = queue.running >= queue.limit || queue.calls.size > 0
    return isRefused || !this.isWanted() || (isFull && this.connection.capabilities.queuesPastWindow)
  }

  private addressOf(route: Route): Address.Address {
    const { role } = this.connection.settings
    if (route === "census") return controlAddress(role, this.service)
    const own = `${this.service}._bkpr.${this.admission.runtime.name}`
    return Address.request(role, route === "service" ? this.service : own)
  }

  /** Lasts as long as the connection: a late probe that found no listener would hold a place in the broker's window. */
  private get listen(): Effect.Effect<void, BusError> {
    const { connection } = this
    return Effect.gen(this, function* () {
      if (this.isListening) return
      const scope = yield* Scope.fork(connection.scope, sequential)
      const shared = { group: WORKER_GROUP, isReliable: true }
      yield* Effect.all([
        connection.consume(Address.inbox(connection.clientId), {}, (message) => this.onAnswer(message)),
        connection.consume(this.addressOf("own"), shared, (probe) => this.answer(probe))
      ], { concurrency: "unbounded" }).pipe(
        Scope.extend(scope),
        Effect.onError(() => Scope.close(scope, Exit.void))
      )
      this.isListening = true
    })
  }

  private send(route: Route, isReliable: boolean): void {
    this.connection.send({
      address: this.addressOf(route),
      payload: route === "census" ? PING : REQUEST,
      isReliable,
      replyTo: Address.inbox(this.connection.clientId),
      expiry: EXPIRY_SECONDS,
      userProperties: [[PROBE, route], [Property.ttl, "0"]]
    }, (result) => this.onSendResult(result))
  }

  private onSendResult(result: SendResult): void {
    if (result instanceof BusError && result.reasonCode === NOT_AUTHORIZED)
      this.refusedAt = this.connection.timers.now()
  }

  private answer(probe: Delivery): void {
    Reply.send(this.connection, probe, RESPONSE, [[PROBE, propertyOf(probe, PROBE) ?? ""]], probe.ack)
  }

  private onAnswer(message: Delivery): void {
    const route = propertyOf(message, PROBE)
    if (route === undefined) this.foreignAt = this.connection.timers.now()
    // Only the census is answered with nothing.
    if (message.payload.length > 0) this.findings?.answered.add(route ?? "service")
    if (this.findings !== undefined && this.isConfirmed(this.findings)) this.findings.confirmed.unsafeOpen()
  }
}

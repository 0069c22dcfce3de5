/**
 * Passes a logout by address on to Perl's routers, which may hold sessions there that we never received.
 *
 * Perl's routers cannot be called apart from ours, since all share one group. So the call is sent in rounds, each with
 * more copies than the group has members. Our routers return a call's correlation data and Perl's do not, which shows
 * who answered.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/Bus.js"
import type { Connection, Delivery } from "../../../Bus/Driver.js"
import { fromText } from "../../../Bus/internal/Bytes.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import { Property } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"

const CALL_TIMEOUT_MILLIS = 3_000

/** The round with which a start looks for a Perl router. */
const PROBE_MILLIS = 1_000
const PROBE_CALLS = 8

/** Some brokers pick a member at random, so a known Perl router counts as gone only after this many rounds miss it. */
const ROUNDS = 12

/**
 * While no Perl router is known, at most this many logouts at a time look for one. Each occupies one of the router's
 * concurrent handlers, and its calls need more of them.
 */
const MAX_SEARCHES = 16

const OURS = fromText("ours")

/** `"unsure"`: a router did not answer in time, or Perl's answered with an error. */
type Outcome = "done" | "no Perl" | "unsure"

export class PerlUnbindRelay {
  /** Whether a Perl router has been seen, and has not been found gone since. */
  hasSeenPerl: boolean = false
  private readonly inbox: Address.Address
  private readonly pendingCalls: Map<number, (outcome: Outcome) => void> = new Map()
  private lastId: number = 0
  private openRounds: number = 0

  constructor(private readonly connection: Connection, private readonly frontendRole: string) {
    this.inbox = Address.inbox(connection.clientId, `relay-${randomId()}`)
  }

  /** Looks for a Perl router, by unbinding an address that nobody has. */
  get start(): Effect.Effect<unknown, BusError, Scope.Scope> {
    const consumed = this.connection.consume(this.inbox, {}, (message) => this.onResponse(message))
    return Effect.zipRight(consumed, this.round(randomId(), PROBE_CALLS, PROBE_MILLIS))
  }

  /** Succeeds with false where a Perl router is known, and has not confirmed. */
  unbind(name: string, ourRouters: number): Effect.Effect<boolean> {
    return Effect.gen(this, function* () {
      if (!this.hasSeenPerl && this.openRounds >= MAX_SEARCHES) return true
      for (let round = 0; round < ROUNDS; round++) {
        this.openRounds++
        const outcomes = yield* this.round(name, 2 * (ourRouters + 1), CALL_TIMEOUT_MILLIS).pipe(
          Effect.ensuring(Effect.sync(() => this.openRounds--))
        )
        if (outcomes.includes("done") || !this.hasSeenPerl) return true
        if (outcomes.includes("unsure")) return false
      }
      this.hasSeenPerl = false
      return true
    })
  }

  /** Waits for every answer, or a late copy could end a session that is bound next. */
  private round(name: string, calls: number, millis: number): Effect.Effect<Array<Outcome>> {
    return Effect.replicateEffect(this.call(name, millis), calls, { concurrency: "unbounded" })
  }

  private call(name: string, millis: number): Effect.Effect<Outcome> {
    const { settings, timers } = this.connection
    const params = JSON.stringify({ address: `${this.frontendRole}.${name}`, _bkpr_relayed: true })
    return Effect.flatMap(Deferred.make<Outcome>(), (answer) => {
      const id = ++this.lastId
      const end = (outcome: Outcome): void => Deferred.unsafeDone(answer, Effect.succeed(outcome))
      const timer = timers.after(millis, () => end("unsure"))
      this.pendingCalls.set(id, end)
      const pending = this.connection.send({
        address: Address.request(settings.role, RouterContract.name),
        payload: RpcMessage.printRequest(`${RouterContract.name}.unbind`, params, id),
        isReliable: true,
        replyTo: this.inbox,
        correlationData: OURS,
        expiry: Math.ceil(CALL_TIMEOUT_MILLIS / 1000),
        userProperties: [[Property.auth, Redacted.value(BuiltInAuth.tokenFor("BKPR_ROUTER", settings.authSalt))]]
      }, (result) => result === "no consumers" ? end("no Perl") : undefined)
      return Effect.ensuring(Deferred.await(answer), Effect.sync(() => {
        this.pendingCalls.delete(id)
        timer.cancel()
        pending.cancel()
      }))
    })
  }

  private onResponse({ correlationData, payload }: Delivery): void {
    const response = RpcMessage.parseIncoming(payload)
    if (response === undefined) return
    const error = RpcMessage.errorOf(response, "")
    // `MethodNotAvailable` comes from Perl's sinkhole, which answers for a service that it takes to be gone.
    const isPerl = correlationData === undefined && error?._tag !== "MethodNotAvailable"
    if (isPerl && error === undefined) this.hasSeenPerl = true
    this.pendingCalls.get(Number(response.id))?.(!isPerl ? "no Perl" : error === undefined ? "done" : "unsure")
  }
}

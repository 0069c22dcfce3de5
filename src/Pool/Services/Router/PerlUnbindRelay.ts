/**
 * Passes an unbind by address on to Perl's routers, which may hold sessions there that we never heard of.
 *
 * They have no address of their own: all routers share one group. So the call is sent more often than the group has
 * members. Our routers return its correlation data, and Perl's do not.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/BusError.js"
import type { Connection, Delivery, PendingSend } from "../../../Bus/Driver.js"
import { fromText } from "../../../Bus/internal/Bytes.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import { Property } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as BuiltInAuth from "../../../Worker/internal/BuiltInAuth.js"
import { RouterContract } from "../../../Worker/internal/RouterContract.js"

const PATIENCE_MILLIS = 3_000
/** A start waits no longer than this to learn of a Perl router. */
const PROBE_MILLIS = 1_000
const PROBE_CALLS = 8

/** Some brokers pick a member at random, so a Perl router that was there before is taken for gone only after these. */
const ROUNDS = 12

/**
 * While no Perl router is known, at most this many logouts at a time look for one. Each holds a place among the
 * router's handlers, and its calls need other places there.
 */
const MAX_SEARCHES = 16

const OURS = fromText("ours")

/** `"unsure"`: a router did not answer in time, or Perl's answered with an error. */
type Outcome = "done" | "no Perl" | "unsure"

export class PerlUnbindRelay {
  /** Whether a Perl router has shown itself, and has not been found gone since. */
  hasSeenPerl: boolean = false
  private readonly inbox: Address.Address
  private readonly waiting: Map<number, (outcome: Outcome) => void> = new Map()
  private lastId: number = 0
  private openRounds: number = 0

  constructor(private readonly connection: Connection, private readonly frontendRole: string) {
    this.inbox = Address.inbox(connection.clientId, `relay-${randomId()}`)
  }

  /** Looks for a Perl router, by unbinding an address that nobody has. */
  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    return this.connection.consume(this.inbox, {}, (message) => this.onResponse(message)).pipe(
      Effect.zipRight(this.round(randomId(), PROBE_CALLS, PROBE_MILLIS)),
      Effect.asVoid
    )
  }

  /** Succeeds with false where a Perl router is known, and has not confirmed. */
  unbind(name: string, ourRouters: number): Effect.Effect<boolean> {
    return Effect.gen(this, function* () {
      if (!this.hasSeenPerl && this.openRounds >= MAX_SEARCHES) return true
      for (let round = 0; round < ROUNDS; round++) {
        this.openRounds++
        const outcome = yield* this.round(name, 2 * (ourRouters + 1), PATIENCE_MILLIS).pipe(
          Effect.ensuring(Effect.sync(() => this.openRounds--))
        )
        if (outcome === "done" || !this.hasSeenPerl) return true
        if (outcome === "unsure") return false
      }
      this.hasSeenPerl = false
      return true
    })
  }

  /** Waits for every answer, or a late copy could end a session that is bound next. */
  private round(name: string, calls: number, millis: number): Effect.Effect<Outcome> {
    const { settings, timers } = this.connection
    const params = JSON.stringify({ address: `${this.frontendRole}.${name}`, _bkpr_relayed: true })
    const auth = Redacted.value(BuiltInAuth.tokenFor("BKPR_ROUTER", settings.authSalt))
    return Effect.async((resume) => {
      const ids = Array.from({ length: calls }, () => ++this.lastId)
      const outcomes: Array<Outcome> = []
      const sendings: Array<PendingSend> = []
      const forget = (): void => {
        timer.cancel()
        for (const id of ids) this.waiting.delete(id)
        for (const sending of sendings) sending.cancel()
      }
      const end = (): void => {
        forget()
        const isSure = outcomes.length === calls && !outcomes.includes("unsure")
        resume(Effect.succeed(outcomes.includes("done") ? "done" : isSure ? "no Perl" : "unsure"))
      }
      const timer = timers.after(millis, end)
      for (const id of ids) {
        const record = (outcome: Outcome): void =>
          void (this.waiting.delete(id) && outcomes.push(outcome) === calls && end())
        this.waiting.set(id, record)
        sendings.push(this.connection.send({
          address: Address.request(settings.role, RouterContract.name),
          payload: RpcMessage.printRequest(`${RouterContract.name}.unbind`, params, id),
          isReliable: true,
          replyTo: this.inbox,
          correlationData: OURS,
          expiry: Math.ceil(PATIENCE_MILLIS / 1000),
          userProperties: [[Property.auth, auth]]
        }, (outcome) => outcome === "no consumers" ? record("no Perl") : undefined))
      }
      return Effect.sync(forget)
    })
  }

  private onResponse({ correlationData, payload }: Delivery): void {
    const response = RpcMessage.parseIncoming(payload)
    if (response === undefined) return
    const error = RpcMessage.errorOf(response, "")
    // Perl's sinkhole answers for a service that it takes to be gone.
    const isPerl = correlationData === undefined && error?._tag !== "MethodNotAvailable"
    if (isPerl && error === undefined) this.hasSeenPerl = true
    this.waiting.get(Number(response.id))?.(!isPerl ? "no Perl" : error === undefined ? "done" : "unsure")
  }
}

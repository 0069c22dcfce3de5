/**
 * Passes an unbind by address on to Perl's routers, which may hold sessions there that we never heard of.
 *
 * They have no address of their own: all routers share one group. So the call is sent more often than the group has
 * members. Our routers return its correlation data, and Perl's do not.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/BusError.js"
import { type Connection, randomId } from "../../../Bus/Mqtt/Connection.js"
import { fromText } from "../../../Bus/Wire/Bytes.js"
import type { Publish } from "../../../Bus/Wire/Packet.js"
import * as JsonRpc from "../../../Rpc/JsonRpc.js"
import * as Names from "../../../Rpc/Names.js"
import { Property } from "../../../Rpc/OverBus/Protocol.js"
import * as Builtin from "../../../Worker/Builtin.js"
import { RouterContract } from "../../../Worker/RouterContract.js"

const PATIENCE_MILLIS = 3_000
/** A start waits no longer than this to learn of a Perl router. */
const PROBE_MILLIS = 500

/** Some brokers pick a member at random, so a Perl router that was there before is taken for gone only after these. */
const ROUNDS = 12

const OURS = fromText("ours")

/** `"unsure"`: a router did not answer in time, or Perl's answered with an error. */
type Outcome = "done" | "no Perl" | "unsure"

export class PerlRelay {
  /** Whether a Perl router has shown itself, and has not been found gone since. */
  hasSeenPerl: boolean = false
  private readonly inbox: string
  private readonly waiting: Map<number, (response: NonNullable<JsonRpc.Incoming>, isPerl: boolean) => void> = new Map()
  private lastId: number = 0
  private ourCount: () => number = () => 1

  constructor(private readonly connection: Connection, private readonly frontendRole: string) {
    this.inbox = `priv/${connection.clientId}/relay-${randomId()}`
  }

  /** Looks for a Perl router, by unbinding an address that nobody has. `ourCount` is that of our routers. */
  start(ourCount: () => number): Effect.Effect<void, BusError, Scope.Scope> {
    this.ourCount = ourCount
    return this.connection.listen(this.inbox, { qos: 0 }, { onMessage: (message) => this.onResponse(message) }).pipe(
      Effect.zipRight(this.round(randomId(), PROBE_MILLIS)),
      Effect.asVoid
    )
  }

  /** Succeeds with false where a Perl router is known, and has not confirmed. */
  unbind(name: string): Effect.Effect<boolean> {
    return Effect.gen(this, function* () {
      for (let round = 0; round < ROUNDS; round++) {
        const outcome = yield* this.round(name, PATIENCE_MILLIS)
        if (outcome === "done" || !this.hasSeenPerl) return true
        if (outcome === "unsure") return false
      }
      this.hasSeenPerl = false
      return true
    })
  }

  private round(name: string, millis: number): Effect.Effect<Outcome> {
    const { outbox, settings, timers } = this.connection
    const params = JSON.stringify({ address: `${this.frontendRole}.${name}`, _bkpr_relayed: true })
    const auth = Redacted.value(Builtin.tokenFor("BKPR_ROUTER", settings.authSalt))
    return Effect.async((resume) => {
      const ids = Array.from({ length: 2 * (this.ourCount() + 1) }, () => ++this.lastId)
      let open = ids.length
      const forget = (): void => {
        timer.cancel()
        for (const id of ids) this.waiting.delete(id)
      }
      const end = (outcome: Outcome): void => (forget(), resume(Effect.succeed(outcome)))
      const timer = timers.after(millis, () => end("unsure"))
      const notPerl = (id: number): void => void (this.waiting.delete(id) && --open === 0 && end("no Perl"))
      for (const id of ids) {
        this.waiting.set(id, ({ body }, isPerl) => isPerl ? end(body.error ? "unsure" : "done") : notPerl(id))
        outbox.send({
          topic: Names.requestTopic(settings.role, RouterContract.name),
          payload: JsonRpc.printRequest(`${RouterContract.name}.unbind`, params, id),
          qos: 1,
          responseTopic: this.inbox,
          correlationData: OURS,
          expiry: Math.ceil(PATIENCE_MILLIS / 1000),
          userProperties: [[Property.auth, auth]]
        }, (outcome) => outcome === "unheard" ? notPerl(id) : undefined)
      }
      return Effect.sync(forget)
    })
  }

  private onResponse({ correlationData, payload }: Publish): void {
    const response = JsonRpc.parseIncoming(payload)
    if (response === undefined) return
    // An error alone shows no router: Perl's sinkhole answers for a service that is gone.
    const isPerl = correlationData === undefined
    if (isPerl && !response.body.error) this.hasSeenPerl = true
    this.waiting.get(Number(response.id))?.(response, isPerl)
  }
}

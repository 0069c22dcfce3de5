/**
 * The calls that this router has forwarded and that are not answered yet, so that a stop can wait for exactly those.
 *
 * A response may go to any router of the bus, and a call that was sent again may be in flight at two. So each router
 * reports to all the others which calls it has seen end. Perl's routers report nothing.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/Bus.js"
import type { Connection } from "../../../Bus/Driver.js"
import { InFlightMap } from "../../../Bus/internal/InFlightMap.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import { Property } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"
import { forkForever } from "../../../Worker/internal/Scheduling.js"
import type { PeerLeases } from "./PeerLeases.js"
import * as RouterAddresses from "./RouterAddresses.js"

/** Calls beyond this many are forwarded, and a stop does not wait for them. */
const MAX_CALLS = 200_000
/** What is assumed of a caller that does not say how long it waits. */
const DEFAULT_TTL_MILLIS = 60_000

/** A report is sent this long after its first call has ended, or as soon as it has this many. */
const REPORT_MILLIS = 100
const REPORT_SIZE = 500

const SWEEP_MILLIS = 1_000

/** Long enough for a router of ours to take a probe and report it. */
const PROBE_MILLIS = 3 * REPORT_MILLIS

interface Call {
  readonly key: string
  /** Where its response will come. */
  readonly replyTo: string
  /** When its caller stops waiting. */
  readonly expiresAt: number
}

/** Joined, because a slice or a concatenation would keep a long id, or a whole payload, alive. */
const keyOf = (callerId: string, id: RpcMessage.Id): string => [callerId, id.slice(0, 48)].join(" ")

export class InFlightCalls {
  private calls: InFlightMap<string, Call> = new InFlightMap()
  /** The probes of `forgetIfPerlDelivers` that no router of ours has reported yet. */
  private readonly probes: Set<string> = new Set()
  private readonly unreported: Array<string> = []
  private readonly reportAddress: Address.Address

  constructor(private readonly backend: Connection, private readonly leases: PeerLeases) {
    this.reportAddress = Address.notification(backend.settings.role, "_bkpr.routers.answered")
  }

  get size(): number {
    return this.calls.size
  }

  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    const sweep = Effect.sync(() => {
      const now = this.backend.timers.now()
      for (const { expiresAt, key } of this.calls.values()) if (expiresAt <= now) this.calls.delete(key)
    })
    return this.backend.consume(this.reportAddress, { excludesOwn: true }, ({ payload }) => {
      for (const key of [CacheProtocol.parse(payload)].flat()) if (typeof key === "string") this.remove(key)
    }).pipe(
      // Nobody knows what became of the calls of a connection that was lost.
      Effect.zipRight(this.backend.watch((isOnline) => isOnline ? undefined : void (this.calls = new InFlightMap()))),
      Effect.zipRight(forkForever(Effect.delay(sweep, SWEEP_MILLIS)))
    )
  }

  add(replyTo: Address.Address, callerId: string, id: RpcMessage.Id, ttlMillis: number = DEFAULT_TTL_MILLIS): void {
    if (this.size >= MAX_CALLS) return
    const key = keyOf(callerId, id)
    this.calls.set(key, { key, replyTo: replyTo.text, expiresAt: this.backend.timers.now() + ttlMillis })
  }

  /** The call was answered, cancelled or refused. Another router may have forwarded it. */
  end(callerId: string, id: RpcMessage.Id): void {
    const key = keyOf(callerId, id)
    this.remove(key)
    if (this.leases.peers.size === 0) return
    const count = this.unreported.push(key)
    if (count === 1) this.backend.timers.after(REPORT_MILLIS, () => this.sendReport())
    if (count === REPORT_SIZE) this.sendReport()
  }

  sendReport(): void {
    if (this.unreported.length === 0) return
    this.backend.send({ address: this.reportAddress, payload: JSON.stringify(this.unreported.splice(0)) })
  }

  /** The keys of the calls whose responses will come at one of these addresses. */
  expectedAt(addresses: ReadonlyArray<Address.Address>): Array<string> {
    return this.calls.values().flatMap(({ key, replyTo }) => addresses.some(({ text }) => text === replyTo) ? key : [])
  }

  /**
   * Forgets a frontend's calls, but for its streams, if a Perl router also takes their responses. That router may have
   * delivered some already, and will deliver the rest. To find out, this sends probes: responses for a client that
   * does not exist. A probe that was taken and never reported went to a Perl router.
   */
  forgetIfPerlDelivers(frontendId: string): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const addresses = RouterAddresses.pair("response", frontendId)
      if (this.expectedAt(addresses).length === 0) return
      const callerId = randomId()
      const userProperties = [[Property.callerAddress, RouterAddresses.printCaller(callerId, frontendId)]] as const
      const ids = Array.from({ length: 4 * (this.leases.peers.size + 2) }, (_, id) => `${id}`)
      for (const id of ids) this.probes.add(keyOf(callerId, id))
      const sent = yield* Effect.either(Effect.forEach(ids, (id) => {
        const payload = RpcMessage.printResult(id, "null")
        return this.backend.publish({ address: addresses[0], payload, isReliable: true, userProperties })
      }, { concurrency: "unbounded" }))
      const isAnyUnreported = (): boolean => ids.some((id) => this.probes.has(keyOf(callerId, id)))
      // In steps, so that a pause of this process does not use the wait up.
      const awaitReports = Effect.gen(function* () {
        for (let waited = 0; waited < PROBE_MILLIS && isAnyUnreported(); waited += 10) yield* Effect.sleep(10)
      })
      yield* awaitReports
      // A router of ours may have stalled. The barrier lets it catch up.
      if (isAnyUnreported()) yield* Effect.zipRight(this.leases.barrier, awaitReports)
      if (sent._tag === "Right" && sent.right.every(Boolean) && isAnyUnreported()) {
        for (const key of this.expectedAt(addresses)) this.calls.delete(key)
      }
      for (const id of ids) this.probes.delete(keyOf(callerId, id))
    })
  }

  private remove(key: string): void {
    this.calls.delete(key)
    this.probes.delete(key)
  }
}

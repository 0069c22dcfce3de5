/**
 * The calls that this router has forwarded and that are not answered yet, so that a stop can wait for exactly those.
 * Any router of the bus may get a response, and a call that was sent again may be in two ledgers, so each tells all.
 * Perl's routers tell nothing.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { inflateSync } from "node:zlib"
import * as Address from "../../../Bus/Address.js"
import type { BusError } from "../../../Bus/BusError.js"
import { type Connection, MAX_MESSAGE_SIZE } from "../../../Bus/Driver.js"
import { randomId } from "../../../Bus/internal/RandomId.js"
import * as RpcMessage from "../../../Rpc/Codec/RpcMessage.js"
import { isDeflated } from "../../../Rpc/Transport/Bus/Inflate.js"
import { Property } from "../../../Rpc/Transport/Bus/WireProtocol.js"
import * as CacheProtocol from "../../../Worker/Cache/CacheProtocol.js"
import type { PeerLeases } from "./PeerLeases.js"
import * as RouterAddresses from "./RouterAddresses.js"

/** Calls beyond this many are forwarded, and a stop does not wait for them. */
const MAX_CALLS = 200_000
/** What is assumed of a caller that does not say how long it waits. */
const DEFAULT_TTL_MILLIS = 60_000

const TELL_MILLIS = 100
const TELL_COUNT = 500
const SWEEP_MILLIS = 1_000

/** Enough for a router of ours to take a response and tell of it. */
const MARKER_MILLIS = 3 * TELL_MILLIS

/** How our workers begin a response, which spares parsing the rest. */
const OUR_RESPONSE = /^\{"jsonrpc":"2\.0","id":(\d+),/

export const idOfResponse = (payload: Uint8Array): RpcMessage.Id | undefined => {
  try {
    const bytes = isDeflated(payload) ? inflateSync(payload, { maxOutputLength: MAX_MESSAGE_SIZE }) : payload
    const quick = OUR_RESPONSE.exec(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1", 0, 48))
    if (quick !== null) return quick[1]
    const [first] = [CacheProtocol.parse(bytes)].flat()
    return RpcMessage.isObject(first) ? JSON.stringify(first.id) : undefined
  } catch {
    return undefined
  }
}

/** Joined, because a slice or a concatenation would keep a long id, or a whole payload, alive. */
const keyOf = (callerId: string, id: RpcMessage.Id): string => [callerId, id.slice(0, 48)].join(" ")

export class InFlightCalls {
  /** When each caller gives up, by the address at which its response will come. */
  private readonly lanes: Map<string, Map<string, number>> = new Map()
  /** The responses for nobody that no router of ours has told of yet. */
  private readonly markers: Set<string> = new Set()
  private untold: Array<string> = []
  private readonly address: Address.Address

  constructor(private readonly backend: Connection, private readonly circle: PeerLeases) {
    this.address = Address.notification(backend.settings.role, "_bkpr.routers.answered")
  }

  get size(): number {
    let size = 0
    for (const calls of this.lanes.values()) size += calls.size
    return size
  }

  sizeOf(lane: Address.Address): number {
    return this.lanes.get(lane.text)?.size ?? 0
  }

  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    const sweep = Effect.sync(() => {
      const now = this.backend.timers.now()
      for (const calls of this.lanes.values()) for (const [key, dueAt] of calls) if (dueAt <= now) calls.delete(key)
    })
    return this.backend.consume(this.address, { excludesOwn: true }, ({ payload }) => {
      for (const key of [CacheProtocol.parse(payload)].flat()) if (typeof key === "string") this.remove(key)
    }).pipe(
      // Nobody knows what became of the calls of a connection that was lost.
      Effect.zipRight(this.backend.watch((isOnline) => isOnline ? undefined : this.lanes.clear())),
      Effect.zipRight(sweep.pipe(Effect.delay(SWEEP_MILLIS), Effect.forever, Effect.interruptible, Effect.forkScoped)),
      Effect.asVoid
    )
  }

  open(lane: Address.Address, callerId: string, id: RpcMessage.Id, ttlMillis: number = DEFAULT_TTL_MILLIS): void {
    if (this.size >= MAX_CALLS) return
    if (!this.lanes.has(lane.text)) this.lanes.set(lane.text, new Map())
    this.lanes.get(lane.text)!.set(keyOf(callerId, id), this.backend.timers.now() + ttlMillis)
  }

  /**
   * Forgets the calls on a frontend's common lanes where a Perl router reads those too: it may have delivered their
   * responses already, and will deliver the rest. It shows by taking a response for nobody, and not telling.
   */
  leaveToPerl(frontendId: string): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const lanes = [RouterAddresses.common(frontendId, "1"), RouterAddresses.common(frontendId, "2")]
      if (lanes.every((lane) => this.sizeOf(lane) === 0)) return
      const nobody = randomId()
      const userProperties = [[Property.callerAddress, RouterAddresses.ofCaller(nobody, frontendId)]] as const
      const markers = Array.from({ length: 4 * (this.circle.peers.size + 2) }, (_, id) => `${id}`)
      for (const id of markers) this.markers.add(keyOf(nobody, id))
      const sent = yield* Effect.either(Effect.forEach(markers, (id) => {
        const payload = RpcMessage.printResult(id, "null")
        return this.backend.publish({ address: lanes[0]!, payload, isReliable: true, userProperties })
      }, { concurrency: "unbounded" }))
      const isUntold = (): boolean => markers.some((id) => this.markers.has(keyOf(nobody, id)))
      // In steps, so that a pause of this process does not use the wait up.
      const told = Effect.iterate(0, {
        while: (waited) => waited < MARKER_MILLIS && isUntold(),
        body: (waited) => Effect.as(Effect.sleep(10), waited + 10)
      })
      yield* told
      // A router of ours that has stood still gets its chance to catch up.
      if (isUntold()) yield* Effect.zipRight(this.circle.confirmed, told)
      if (sent._tag === "Right" && sent.right.every(Boolean) && isUntold()) {
        for (const lane of lanes) this.lanes.delete(lane.text)
      }
      for (const id of markers) this.markers.delete(keyOf(nobody, id))
    })
  }

  settle(callerId: string, id: RpcMessage.Id): void {
    const key = keyOf(callerId, id)
    this.remove(key)
    if (this.circle.peers.size === 0) return
    const count = this.untold.push(key)
    if (count === 1) this.backend.timers.after(TELL_MILLIS, () => this.tell())
    if (count === TELL_COUNT) this.tell()
  }

  tell(): void {
    if (this.untold.length === 0) return
    this.backend.send({ address: this.address, payload: JSON.stringify(this.untold) })
    this.untold = []
  }

  private remove(key: string): void {
    for (const calls of this.lanes.values()) calls.delete(key)
    if (this.markers.size > 0) this.markers.delete(key)
  }
}

/**
 * The calls that this router has forwarded and that are not answered yet, so that a stop can wait for exactly those.
 * Any router of the bus may get a response, and a call that was sent again may be in two ledgers, so each tells all.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { inflateSync } from "node:zlib"
import type { BusError } from "../../../Bus/BusError.js"
import type { Connection } from "../../../Bus/Mqtt/Connection.js"
import { MAX_PACKET_SIZE } from "../../../Bus/Mqtt/Link.js"
import * as JsonRpc from "../../../Rpc/JsonRpc.js"
import { isDeflated } from "../../../Rpc/OverBus/Inflate.js"
import * as Wire from "../../../Worker/Cache/Wire.js"

/** Calls beyond this many are forwarded, and a stop does not wait for them. */
const MAX_CALLS = 200_000
/** What is assumed of a caller that does not say how long it waits. */
const DEFAULT_TTL_MILLIS = 60_000

const TELL_MILLIS = 100
const TELL_COUNT = 500
const SWEEP_MILLIS = 1_000

/** How our workers begin a response, which spares parsing the rest. */
const OUR_RESPONSE = /^\{"jsonrpc":"2\.0","id":(\d+),/

export const idOfResponse = (payload: Uint8Array): JsonRpc.Id | undefined => {
  try {
    const bytes = isDeflated(payload) ? inflateSync(payload, { maxOutputLength: MAX_PACKET_SIZE }) : payload
    const quick = OUR_RESPONSE.exec(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1", 0, 48))
    if (quick !== null) return quick[1]
    const [first] = [Wire.parse(bytes)].flat()
    return JsonRpc.isObject(first) ? JSON.stringify(first.id) : undefined
  } catch {
    return undefined
  }
}

/** Joined, because a slice or a concatenation would keep a long id, or a whole payload, alive. */
const keyOf = (callerId: string, id: JsonRpc.Id): string => [callerId, id.slice(0, 48)].join(" ")

export class Ledger {
  /** When each caller gives up. */
  private readonly calls: Map<string, number> = new Map()
  private untold: Array<string> = []
  private readonly topic: string

  constructor(private readonly backend: Connection, private readonly hasSiblings: () => boolean) {
    this.topic = `msg/${backend.settings.role}/_bkpr/routers/answered`
  }

  get size(): number {
    return this.calls.size
  }

  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    const sweep = Effect.sync(() => {
      const now = this.backend.timers.now()
      for (const [key, dueAt] of this.calls) if (dueAt <= now) this.calls.delete(key)
    })
    return this.backend.listen(this.topic, { qos: 0, noLocal: true }, {
      onMessage: ({ payload }) => {
        for (const key of [Wire.parse(payload)].flat()) if (typeof key === "string") this.calls.delete(key)
      }
    }).pipe(
      // Nobody knows what became of the calls of a connection that was lost.
      Effect.zipRight(this.backend.watch((isOnline) => isOnline ? undefined : this.calls.clear())),
      Effect.zipRight(sweep.pipe(Effect.delay(SWEEP_MILLIS), Effect.forever, Effect.interruptible, Effect.forkScoped)),
      Effect.asVoid
    )
  }

  open(callerId: string, id: JsonRpc.Id, ttlMillis: number = DEFAULT_TTL_MILLIS): void {
    if (this.calls.size < MAX_CALLS) this.calls.set(keyOf(callerId, id), this.backend.timers.now() + ttlMillis)
  }

  settle(callerId: string, id: JsonRpc.Id): void {
    const key = keyOf(callerId, id)
    this.calls.delete(key)
    if (!this.hasSiblings()) return
    const count = this.untold.push(key)
    if (count === 1) this.backend.timers.after(TELL_MILLIS, () => this.tell())
    if (count === TELL_COUNT) this.tell()
  }

  tell(): void {
    if (this.untold.length === 0) return
    this.backend.outbox.send({ topic: this.topic, payload: JSON.stringify(this.untold), qos: 0 })
    this.untold = []
  }
}

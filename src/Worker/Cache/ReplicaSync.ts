/**
 * A replica's presence on one bus. On joining, after a reconnect and after a gap, it pulls a dump from one member,
 * offers dumps itself, and then sends everyone what that member lacked. In that order, members that return at the
 * same time cannot miss each other's writes.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type * as Address from "../../Bus/Address.js"
import type { BusError } from "../../Bus/BusError.js"
import { type Connection, type Delivery, WORKER_GROUP } from "../../Bus/Driver.js"
import { BoundedMap } from "../../Bus/internal/BoundedMap.js"
import { fromText } from "../../Bus/internal/Bytes.js"
import { yieldToEventLoop } from "../../Bus/internal/EventLoop.js"
import { isObject } from "../../Rpc/Codec/RpcMessage.js"
import { propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import * as CacheProtocol from "./CacheProtocol.js"
import { ChangePublisher } from "./ChangePublisher.js"
import { DumpServer } from "./DumpServer.js"
import type { EntryTable, Merged } from "./EntryTable.js"

/** How long a member may take to answer, and how many are asked before we go on without a dump. */
const PATIENCE = "2 seconds"
const ATTEMPTS = 2

/** A sync that went on without its dump is tried once more, after this long. */
const SECOND_CHANCE_MILLIS = 15_000

const MAX_WRITERS = 10_000
const MAX_WAITING_PARTS = 1024

/** Rows that are handled before the event loop gets a turn. */
export const SLICE = 4_000

/** Who sent a sync's dump. With `"nobody"` the broker said that no member offers one; `"silent"` ran out of time. */
export type Source = "ours" | "perl" | "nobody" | "silent"

export interface Shared<V> {
  readonly name: string
  readonly uid: string
  readonly table: EntryTable<V>
  /** Undefined is a row that could not be read. */
  merge(row: CacheProtocol.Row | undefined): Merged
  onSynced(member: ReplicaSync<V>): void
  onConfirmed(member: ReplicaSync<V>, key: string, revision: number): void
  onPerlChange(): void
}

export class ReplicaSync<V> {
  readonly feed: ChangePublisher<V>
  /** Open from the end of the first sync. */
  readonly hasSynced: Effect.Latch = Effect.unsafeMakeLatch()
  /** That of the last sync, once there has been one. */
  source: Source | undefined
  /** Whether it has heard everything on this bus. */
  isCurrent: boolean = false
  private readonly donor: DumpServer<V>
  private readonly isStale: Effect.Latch = Effect.unsafeMakeLatch()
  private readonly sequences: BoundedMap<string, number> = new BoundedMap(MAX_WRITERS)
  private readonly inbox: Address.Address
  private lastAttempt: number = 0

  constructor(readonly connection: Connection, private readonly shared: Shared<V>) {
    const onConfirmed = (key: string, revision: number): void => shared.onConfirmed(this, key, revision)
    this.feed = new ChangePublisher(connection, shared.table, shared.name, shared.uid, onConfirmed)
    this.donor = new DumpServer(connection, shared.table, shared.name, shared.uid)
    this.inbox = CacheProtocol.dumpInbox(connection.clientId, shared.name)
  }

  /** Returns once subscribed to changes. */
  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection, shared: { name } } = this
      const parts = yield* Queue.dropping<Delivery>(MAX_WAITING_PARTS)
      const listen = (
        address: Address.Address,
        onMessage: (message: Delivery) => void
      ): Effect.Effect<unknown, BusError, Scope.Scope> =>
        connection.consume(address, { excludesOwn: true }, onMessage)
      yield* Effect.all([
        listen(CacheProtocol.changesAddress(connection.settings.role, name), (message) => this.onChange(message)),
        listen(CacheProtocol.nextPartInbox(connection.clientId, name), (message) => this.donor.onNextPart(message)),
        listen(this.inbox, (message) => Queue.unsafeOffer(parts, message))
      ], { concurrency: "unbounded" })

      const isOnline = Effect.unsafeMakeLatch(connection.isOnline)
      const isOffline = Effect.unsafeMakeLatch(!connection.isOnline)
      yield* connection.watch((online) => {
        const [opened, closed] = online ? [isOnline, isOffline] : [isOffline, isOnline]
        this.isCurrent = false
        closed.unsafeClose()
        opened.unsafeOpen()
        this.feed.pump()
      })
      yield* Effect.scoped(this.session(parts)).pipe(
        Effect.tapError((error) =>
          error.reason === "Unconfirmed"
            ? Effect.void
            : Effect.logError(`The shared cache ${name} cannot sync. ${error.message}`)
        ),
        Effect.retry(Schedule.spaced("5 seconds")),
        Effect.raceFirst(isOffline.await),
        isOnline.whenOpen,
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped
      )
    })
  }

  /** From one sync to the need for the next. */
  private session(parts: Queue.Queue<Delivery>): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection, shared: { name, table } } = this
      this.isStale.unsafeClose()
      const lacking = new Set(table.keys())
      let source: Source = "silent"
      for (let tries = 0; tries < ATTEMPTS && source === "silent"; tries++) source = yield* this.pull(parts, lacking)
      if (source === "silent" && this.source !== "silent")
        connection.timers.after(SECOND_CHANCE_MILLIS, () => this.isStale.unsafeOpen())

      yield* connection.consume(
        CacheProtocol.dumpAddress(connection.settings.role, name),
        { group: WORKER_GROUP },
        (request) => request.replyTo?.text === this.inbox.text ? undefined : this.donor.onRequest(request)
      )
      for (const key of lacking) this.feed.add(key)
      lacking.clear()
      this.isCurrent = true
      this.source = source
      this.shared.onSynced(this)
      this.hasSynced.unsafeOpen()

      const lateParts = Effect.forever(Effect.flatMap(Queue.take(parts), (part) => this.absorb(part, lacking)))
      // The pause keeps a broker that is dropping messages from being asked for dump after dump.
      yield* Effect.raceFirst(lateParts, Effect.zipRight(this.isStale.await, Effect.sleep(PATIENCE)))
      this.isCurrent = false
    })
  }

  private pull(parts: Queue.Queue<Delivery>, lacking: Set<string>): Effect.Effect<Source, BusError> {
    return Effect.gen(this, function* () {
      const { connection } = this
      const attempt = `${++this.lastAttempt}`
      const request = { payload: "", replyTo: this.inbox, correlationData: fromText(attempt) }
      const address = CacheProtocol.dumpAddress(connection.settings.role, this.shared.name)
      const userProperties = [[CacheProtocol.Property.parts, "1"]] as const
      const message = { ...request, address, isReliable: true, expiry: 10, userProperties }
      if (!(yield* connection.publish(message))) return "nobody"
      while (true) {
        const part = Option.getOrUndefined(yield* Effect.timeoutOption(Queue.take(parts), PATIENCE))
        if (part === undefined) return "silent"
        // Perl sends no correlation data back.
        const isOurs = part.correlationData === undefined
          || part.correlationData.join() === request.correlationData.join()
        if (isOurs && part.replyTo !== undefined)
          connection.send({ ...request, address: part.replyTo })
        yield* this.absorb(part, lacking)
        if (isOurs && part.replyTo === undefined) return part.correlationData === undefined ? "perl" : "ours"
      }
    })
  }

  private absorb(part: Delivery, lacking: Set<string>): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const body = CacheProtocol.parse(part.payload)
      const rows: ReadonlyArray<unknown> = isObject(body) && Array.isArray(body.dump) ? body.dump : [undefined]
      const sentAt = isObject(body) && part.correlationData !== undefined ? Number(body.time) : NaN
      for (const [index, json] of rows.entries()) {
        const row = CacheProtocol.toRow(json)
        if (this.merge(row, sentAt) === "agreed") lacking.delete(row!.key)
        if (index % SLICE === SLICE - 1) yield* yieldToEventLoop
      }
    })
  }

  private merge(row: CacheProtocol.Row | undefined, sentAt: number): Merged {
    const skew = this.shared.table.clock.skewOf(sentAt)
    return this.shared.merge(row === undefined || skew === 0 ? row : { ...row, time: row.time + skew })
  }

  private onChange(message: Delivery): void {
    const row = CacheProtocol.toRow(CacheProtocol.parse(message.payload))
    if (row?.writer === this.shared.uid) return
    this.shared.table.clock.onConnectionAlive()
    const base = propertyOf(message, CacheProtocol.Property.base)
    const sentAt = Number(propertyOf(message, CacheProtocol.Property.sentAt))
    this.merge(row === undefined || base === undefined ? row : { ...row, base: Number(base) }, sentAt)
    const sequence = Number(propertyOf(message, CacheProtocol.Property.sequence))
    if (row !== undefined && Number.isNaN(sequence)) this.shared.onPerlChange()
    if (typeof row?.writer !== "string" || row.writer.length > 64 || !(sequence > 0)) return
    if (sequence > (this.sequences.get(row.writer) ?? Infinity) + 1 && this.isCurrent) this.isStale.unsafeOpen()
    this.sequences.set(row.writer, sequence)
  }
}

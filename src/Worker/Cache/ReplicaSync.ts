/**
 * Keeps a replica in step with the other members on one bus.
 *
 * It applies their changes as they arrive. It also syncs: on joining, after a reconnect, and after a gap in a writer's
 * sequence numbers. A sync has three steps:
 * 1. Ask one member for a dump of its table, and merge it.
 * 2. Start to serve dumps to others.
 * 3. Publish every row that the dump lacked, or had an older version of.
 * In that order, members that return at the same time cannot miss each other's writes.
 */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Queue from "effect/Queue"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { Address } from "../../Bus/Address.js"
import type { BusError } from "../../Bus/BusError.js"
import { type Connection, type Delivery, WORKER_GROUP } from "../../Bus/Driver.js"
import { BoundedMap } from "../../Bus/internal/BoundedMap.js"
import { fromText } from "../../Bus/internal/Bytes.js"
import { yieldToEventLoop } from "../../Bus/internal/EventLoop.js"
import { isObject } from "../../Rpc/Codec/RpcMessage.js"
import { propertyOf } from "../../Rpc/Transport/Bus/WireProtocol.js"
import { forkForever } from "../internal/Scheduling.js"
import * as CacheProtocol from "./CacheProtocol.js"
import { ChangePublisher } from "./ChangePublisher.js"
import { DumpServer } from "./DumpServer.js"
import type { EntryTable, MergeResult } from "./EntryTable.js"

/** How long a member may take to send each part of a dump, and how many members are asked before we go on without. */
const DUMP_TIMEOUT = "2 seconds"
const DUMP_ATTEMPTS = 2

/** A sync whose dump timed out is tried once more, after this long. */
const RETRY_SYNC_MILLIS = 15_000

/** The pause before a new sync, so that a broker that is dropping messages is not asked for dump after dump. */
const RESYNC_DELAY = "2 seconds"

const MAX_WRITERS = 10_000
const MAX_WAITING_PARTS = 1024

/** Rows that are handled before the event loop gets a turn. */
export const ROWS_PER_TURN = 4_000

/** Who sent a sync's dump, or why there was none. `"not offered"` is the broker's answer that no member serves one. */
export type DumpResult = "from ours" | "from perl" | "not offered" | "timed out"

/** What the syncs on all buses need from their replica. */
export interface SyncTarget<V> {
  readonly name: string
  /** Names this member as the writer of its changes. */
  readonly uid: string
  readonly table: EntryTable<V>
  /** Undefined is a row that could not be read. */
  merge(row: CacheProtocol.Row | undefined): MergeResult
  onSynced(sync: ReplicaSync<V>): void
  onConfirmed(sync: ReplicaSync<V>, key: string, revision: number): void
  onPerlChange(): void
}

export class ReplicaSync<V> {
  readonly publisher: ChangePublisher<V>
  /** Open from the end of the first sync. */
  readonly hasSynced: Effect.Latch = Effect.unsafeMakeLatch()
  /** Undefined before the end of the first sync. */
  lastDump: DumpResult | undefined
  /** Whether it has received every change on this bus. */
  isCurrent: boolean = false
  private readonly dumpServer: DumpServer<V>
  private readonly needsSync: Effect.Latch = Effect.unsafeMakeLatch()
  /** The last sequence number of each writer. */
  private readonly sequences: BoundedMap<string, number> = new BoundedMap(MAX_WRITERS)
  private readonly dumpAddress: Address
  private readonly dumpInbox: Address
  private lastAttempt: number = 0

  constructor(readonly connection: Connection, private readonly target: SyncTarget<V>) {
    const { name, table, uid } = target
    this.publisher = new ChangePublisher(connection, table, name, uid, (...sent) => target.onConfirmed(this, ...sent))
    this.dumpServer = new DumpServer(connection, table, name, uid)
    this.dumpAddress = CacheProtocol.dumpAddress(connection.settings.role, name)
    this.dumpInbox = CacheProtocol.dumpInbox(connection.clientId, name)
  }

  /** Returns once changes are being received. The syncs run in the background. */
  get start(): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection, dumpServer, target: { name } } = this
      const parts = yield* Queue.dropping<Delivery>(MAX_WAITING_PARTS)
      const changes = CacheProtocol.changesAddress(connection.settings.role, name)
      const nextParts = CacheProtocol.nextPartInbox(connection.clientId, name)
      yield* Effect.all([
        connection.consume(changes, { excludesOwn: true }, (change) => this.onChange(change)),
        connection.consume(nextParts, { excludesOwn: true }, (request) => dumpServer.onNextPart(request)),
        connection.consume(this.dumpInbox, { excludesOwn: true }, (part) => Queue.unsafeOffer(parts, part))
      ], { concurrency: "unbounded" })

      const isOnline = Effect.unsafeMakeLatch(connection.isOnline)
      const isOffline = Effect.unsafeMakeLatch(!connection.isOnline)
      yield* connection.watch((online) => {
        const [opened, closed] = online ? [isOnline, isOffline] : [isOffline, isOnline]
        this.isCurrent = false
        closed.unsafeClose()
        opened.unsafeOpen()
        this.publisher.sendQueued()
      })
      yield* Effect.scoped(this.syncAndServe(parts)).pipe(
        Effect.tapError(({ message, reason }) =>
          reason === "Unconfirmed" ? Effect.void : Effect.logError(`The shared cache ${name} cannot sync. ${message}`)
        ),
        Effect.retry(Schedule.spaced("5 seconds")),
        Effect.raceFirst(isOffline.await),
        isOnline.whenOpen,
        forkForever
      )
    })
  }

  /** Syncs, and then serves dumps until the next sync is needed. */
  private syncAndServe(parts: Queue.Queue<Delivery>): Effect.Effect<void, BusError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { connection, target } = this
      this.needsSync.unsafeClose()
      const toPublish = new Set(target.table.keys())
      let dump: DumpResult = "timed out"
      for (let n = 0; n < DUMP_ATTEMPTS && dump === "timed out"; n++) dump = yield* this.fetchDump(parts, toPublish)
      const isFirstTimeout = dump === "timed out" && this.lastDump !== "timed out"
      if (isFirstTimeout) connection.timers.after(RETRY_SYNC_MILLIS, () => this.needsSync.unsafeOpen())

      yield* connection.consume(this.dumpAddress, { group: WORKER_GROUP }, (request) => {
        if (request.replyTo?.text !== this.dumpInbox.text) this.dumpServer.onRequest(request)
      })
      for (const key of toPublish) this.publisher.add(key)
      toPublish.clear()
      this.isCurrent = true
      this.lastDump = dump
      target.onSynced(this)
      this.hasSynced.unsafeOpen()

      const lateParts = Effect.forever(Effect.flatMap(Queue.take(parts), (part) => this.mergePart(part, toPublish)))
      yield* Effect.raceFirst(lateParts, Effect.zipRight(this.needsSync.await, Effect.sleep(RESYNC_DELAY)))
      this.isCurrent = false
    })
  }

  /** Asks one member for a dump. Each part but the last has a reply address, at which to ask for the next. */
  private fetchDump(parts: Queue.Queue<Delivery>, toPublish: Set<string>): Effect.Effect<DumpResult, BusError> {
    return Effect.gen(this, function* () {
      const request = { payload: "", replyTo: this.dumpInbox, correlationData: fromText(`${++this.lastAttempt}`) }
      const userProperties = [[CacheProtocol.Property.parts, "1"]] as const
      const first = { ...request, address: this.dumpAddress, isReliable: true, expiry: 10, userProperties }
      if (!(yield* this.connection.publish(first))) return "not offered"
      while (true) {
        const part = Option.getOrUndefined(yield* Effect.timeoutOption(Queue.take(parts), DUMP_TIMEOUT))
        if (part === undefined) return "timed out"
        // Perl sends no correlation data back.
        const isFromPerl = part.correlationData === undefined
        const isThisAttempt = isFromPerl || part.correlationData.join() === request.correlationData.join()
        if (isThisAttempt && part.replyTo !== undefined) this.connection.send({ ...request, address: part.replyTo })
        yield* this.mergePart(part, toPublish)
        if (isThisAttempt && part.replyTo === undefined) return isFromPerl ? "from perl" : "from ours"
      }
    })
  }

  /** Merges one part of a dump, and takes the keys on which both sides agree out of `toPublish`. */
  private mergePart(part: Delivery, toPublish: Set<string>): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      const body = CacheProtocol.parse(part.payload)
      const rows: ReadonlyArray<unknown> = isObject(body) && Array.isArray(body.dump) ? body.dump : [undefined]
      const sentAt = isObject(body) && part.correlationData !== undefined ? Number(body.time) : NaN
      for (const [index, json] of rows.entries()) {
        const row = CacheProtocol.toRow(json)
        if (this.merge(row, sentAt) === "agreed") toPublish.delete(row!.key)
        if (index % ROWS_PER_TURN === ROWS_PER_TURN - 1) yield* yieldToEventLoop
      }
    })
  }

  /** First corrects the row's time, where its sender's clock is set differently. */
  private merge(row: CacheProtocol.Row | undefined, sentAt: number): MergeResult {
    return this.target.merge(row && { ...row, time: row.time + this.target.table.clock.skewOf(sentAt) })
  }

  private onChange(message: Delivery): void {
    const row = CacheProtocol.toRow(CacheProtocol.parse(message.payload))
    if (row?.writer === this.target.uid) return
    this.target.table.clock.onConnectionAlive()
    const base = propertyOf(message, CacheProtocol.Property.base)
    const sentAt = Number(propertyOf(message, CacheProtocol.Property.sentAt))
    this.merge(row === undefined || base === undefined ? row : { ...row, base: Number(base) }, sentAt)
    // Only our members number their changes. A number that was skipped is a change that was lost.
    const sequence = Number(propertyOf(message, CacheProtocol.Property.sequence))
    if (row !== undefined && Number.isNaN(sequence)) this.target.onPerlChange()
    if (typeof row?.writer !== "string" || row.writer.length > 64 || !(sequence > 0)) return
    if (sequence > (this.sequences.get(row.writer) ?? Infinity) + 1 && this.isCurrent) this.needsSync.unsafeOpen()
    this.sequences.set(row.writer, sequence)
  }
}

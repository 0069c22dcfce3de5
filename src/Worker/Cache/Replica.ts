/**
 * One member's copy of a shared cache: an `EntryTable`, with a `ReplicaSync` on each bus and an optional saved file.
 * Its methods are synchronous, for the per-message paths. `SharedCache` adds schemas and Effects.
 */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Fiber from "effect/Fiber"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import { BusError } from "../../Bus/BusError.js"
import type { BusOptions } from "../../Bus/BusOptions.js"
import type { Bus } from "../../Bus/BusService.js"
import { type Connection, currentConnection, type Driver, MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import { driverFor } from "../../Bus/DriverSelection.js"
import { yieldToEventLoop } from "../../Bus/internal/EventLoop.js"
import { LogThrottle } from "../../Bus/internal/LogThrottle.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import { waitAtMost } from "../../Bus/internal/Timers.js"
import * as OtherBuses from "../internal/OtherBuses.js"
import { forkForever } from "../internal/Scheduling.js"
import type { CacheError } from "./CacheError.js"
import * as CacheFile from "./CacheFile.js"
import type { Row } from "./CacheProtocol.js"
import { ENVELOPE_BYTES } from "./DumpServer.js"
import { EntryTable, type TableOptions } from "./EntryTable.js"
import { ExpiryClock } from "./ExpiryClock.js"
import { ReplicaSync, ROWS_PER_TURN, type SyncTarget } from "./ReplicaSync.js"

/**
 * Why a replica may lack entries.
 * - `not offered`: no member serves dumps. This is the first member, or the others are Perl's on a single bus.
 * - `timed out`: a dump was asked for, and did not come.
 * - `perl writer`: a Perl member has written, and no Perl member has sent a dump.
 */
export type MissingDump = "not offered" | "timed out" | "perl writer"

export interface ReplicaOptions<V> extends TableOptions<V> {
  /** It becomes one part of an address. */
  readonly name: string
  /** Where it is saved. */
  readonly file?: string | undefined
  /** The other buses of the role. Default: those of `OtherBuses`. */
  readonly buses?: ReadonlyArray<BusOptions> | undefined
  /** `false` returns at once, and syncs in the background. */
  readonly waitsForSync?: boolean | undefined
  /** Saved changes that `file` may lack. They are merged before the first sync. */
  readonly journalRows?: Effect.Effect<Iterable<Row>, CacheError> | undefined
  /** Whether to load a row of `file` or `journalRows`. Default: all are loaded. */
  readonly shouldLoad?: ((row: Row) => boolean) | undefined
  /** Wraps each save to `file` that begins while the replica is current. */
  readonly aroundSave?: ((save: () => Promise<void>) => Promise<void>) | undefined
  /** Runs after each sync that got no dump, and once for `"perl writer"`. */
  readonly onMissingDump?: ((why: MissingDump) => Effect.Effect<void>) | undefined
  /** Gets the connection to each bus, its own bus first, for messages that must stay in order with the changes. */
  readonly onJoin?:
    | ((connection: Connection, flushed: Effect.Effect<void>) => Effect.Effect<void, BusError, Scope.Scope>)
    | undefined
}

export interface Replica<V> extends Iterable<[key: string, value: V]> {
  get(key: string): V | undefined
  /** When this returns, the change has been sent or is queued for its bus. */
  set(key: string, value: V): void
  delete(key: string): void
  touch(key: string): void
  size(): number
  /** The fields of a key's row, as JSON without the brackets. */
  print(key: string): string | undefined
  /** The most bytes of key and value that every bus takes in one message. */
  maxEntrySize(): number
  /** Whether it has received every change that was made on its own bus. */
  isCurrent(): boolean
  /** Whether a Perl member sent the dump of the last sync on some bus. */
  hasPerlDump(): boolean
  /** Completes at the end of the first sync on its own bus. */
  readonly synced: Effect.Effect<void>
}

/** How long a start waits for the role's other buses to connect, and a stop for its last writes to leave. */
const OTHER_BUS_MILLIS = 2_000
const FLUSH_MILLIS = 2_000

const LOG_EVERY_SECONDS = 60

/** How far ahead a saved time may be, since the clocks of hosts differ. */
const FUTURE_SECONDS = 60

export const make = <V>(
  options: ReplicaOptions<V>
): Effect.Effect<Replica<V>, BusError | CacheError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { aroundSave, file, name, onMissingDump } = options
    const main = yield* currentConnection
    const clock = new ExpiryClock(yield* Effect.clock)
    const table = new EntryTable(options, clock)
    // One for each bus that has been joined. The first is on the replica's own bus.
    const syncs: Array<ReplicaSync<V>> = []
    const publish = (key: string): void => syncs.forEach(({ publisher }) => publisher.add(key))
    const isCurrent = (): boolean => syncs[0]?.isCurrent === true
    const hasPerlDump = (): boolean => syncs.some(({ lastDump }) => lastDump === "from perl")

    // A touch waits for the sync, or it could bring back an entry that was deleted meanwhile.
    const deferredTouches = new Set<string>()
    const touch = (key: string): void => {
      if (isCurrent() && table.touch(key)) publish(key)
      else if (!isCurrent() && table.get(key) !== undefined) deferredTouches.add(key)
    }

    // Reports wait for the end of the start, since a dump may yet come on another bus.
    let hasStarted = false
    let hasPerlWriter = false
    const report = (why: MissingDump): void => hasStarted && onMissingDump ? main.run(onMissingDump(why)) : undefined
    const reportPerlWriter = (): void => hasPerlDump() ? undefined : report("perl writer")
    const reportLastDump = ({ lastDump }: ReplicaSync<V>): void =>
      lastDump === "not offered" || lastDump === "timed out" ? report(lastDump) : undefined

    const throttle = new LogThrottle(LOG_EVERY_SECONDS, clock)
    const target: SyncTarget<V> = {
      name,
      uid: `${process.pid}-${randomId().slice(0, 10)}`,
      table,
      onSynced: (sync) => {
        if (sync !== syncs[0]) return
        table.onSynced(sync.lastDump === "from perl").forEach(publish)
        deferredTouches.forEach(touch)
        deferredTouches.clear()
        reportLastDump(sync)
      },
      onConfirmed: (sync, key, revision) => {
        if (sync === syncs[0] && sync.isCurrent) table.confirm(key, revision)
      },
      onPerlChange: () => {
        if (!hasPerlWriter) reportPerlWriter()
        hasPerlWriter = true
      },
      merge: (row) => {
        const result = row === undefined ? "refused" : table.merge(row)
        if (result === "rebased") publish(row!.key)
        if (result === "refused" && throttle.allows()) {
          main.run(Effect.logWarning(`The shared cache ${name} ignored an entry that it could not read or merge`))
        }
        return result
      }
    }

    const loadedAt = clock.wall()
    const load = (row: Row): void => {
      if (options.shouldLoad?.(row) === false) return
      // The wall clock may have been set back since the row was saved.
      target.merge(row.time > loadedAt + FUTURE_SECONDS ? { ...row, time: loadedAt } : row)
    }
    if (file !== undefined) yield* CacheFile.load(file, name, load)
    if (options.journalRows !== undefined) for (const row of yield* options.journalRows) load(row)

    const join = Effect.fnUntraced(function* (connection: Connection) {
      const sync = new ReplicaSync(connection, target)
      yield* Effect.addFinalizer(() => waitAtMost(FLUSH_MILLIS, sync.publisher.flushed))
      yield* sync.start
      syncs.push(sync)
      if (options.onJoin !== undefined) yield* options.onJoin(connection, sync.publisher.flushed)
      return sync
    })
    const joinInBackground = Effect.fnUntraced(function* (driver: Driver) {
      const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
      const logFailure = ({ message }: BusError): Effect.Effect<void> =>
        Effect.logError(`The shared cache ${name} cannot join ${driver.settings.id}. ${message}`)
      return yield* Effect.flatMap(OtherBuses.connect(driver), (connection) =>
        join(connection).pipe(Effect.tapError(logFailure), Effect.retry(Schedule.spaced("30 seconds")), Effect.orDie)
      ).pipe(Scope.extend(scope), Effect.interruptible, Effect.forkScoped)
    })
    const otherBuses = options.buses ?? (yield* Effect.flatten(OtherBuses.OtherBuses))
    const otherDrivers = yield* Effect.forEach(otherBuses, (bus) => driverFor({ role: main.settings.role, ...bus }))
    const own = yield* join(yield* main.driver.connect())
    yield* own.connection.watch((isOnline) => isOnline ? undefined : table.onConnectionLost())
    const joining = yield* Effect.forEach(otherDrivers, joinInBackground)

    if (options.waitsForSync !== false) {
      yield* waitAtMost(OTHER_BUS_MILLIS, Fiber.awaitAll(joining))
      const { timeoutMillis } = main.settings
      yield* waitAtMost(timeoutMillis, Effect.forEach([...syncs], ({ hasSynced }) => hasSynced.await))
      const message = `The shared cache ${name} did not sync within ${timeoutMillis} ms`
      if (own.lastDump === undefined) return yield* new BusError({ reason: "Unreachable", message })
    }
    hasStarted = true
    if (hasPerlWriter) reportPerlWriter()
    if (!syncs.some(({ lastDump }) => lastDump === "from ours" || lastDump === "from perl")) reportLastDump(own)

    if (file !== undefined) {
      yield* CacheFile.keepSaved(file, name, table, (save) => aroundSave && isCurrent() ? aroundSave(save) : save())
    }
    const sweepSome = Effect.zipLeft(Effect.sync(() => table.sweep(ROWS_PER_TURN)), yieldToEventLoop)
    yield* forkForever(Effect.delay(Effect.repeat(sweepSome, { while: (more) => more }), table.sweepSeconds * 1000))

    const write = (key: string, value: V | undefined): void => {
      table.write(key, value, isCurrent())
      publish(key)
    }
    // The least that was ever seen, since a connection that is offline has none.
    let leastLimit = MAX_MESSAGE_SIZE
    const maxEntrySize = (): number => {
      for (const { connection } of syncs) leastLimit = Math.min(leastLimit, connection.maxMessageSize ?? Infinity)
      return leastLimit - ENVELOPE_BYTES - 64
    }
    maxEntrySize()
    return {
      get: (key) => table.get(key),
      set: write,
      delete: (key) => write(key, undefined),
      touch,
      size: () => table.size,
      print: (key) => table.print(key),
      maxEntrySize,
      isCurrent,
      hasPerlDump,
      synced: own.hasSynced.await,
      [Symbol.iterator]: () => table[Symbol.iterator]()
    }
  })

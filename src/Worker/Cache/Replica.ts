/** The core of a shared cache: synchronous, for the per-message paths. `SharedCache` puts schemas and Effects on it. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Fiber from "effect/Fiber"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import { BusError } from "../../Bus/BusError.js"
import type { BusOptions } from "../../Bus/BusOptions.js"
import type { Bus } from "../../Bus/BusService.js"
import { type Connection, currentConnection, MAX_MESSAGE_SIZE } from "../../Bus/Driver.js"
import { driverFor } from "../../Bus/DriverSelection.js"
import { yieldToEventLoop } from "../../Bus/internal/EventLoop.js"
import { LogThrottle } from "../../Bus/internal/LogThrottle.js"
import { randomId } from "../../Bus/internal/RandomId.js"
import { waitAtMost } from "../../Bus/internal/Timers.js"
import * as OtherBuses from "../internal/OtherBuses.js"
import type { CacheError } from "./CacheError.js"
import * as CacheFile from "./CacheFile.js"
import type { Row } from "./CacheProtocol.js"
import { ENVELOPE_BYTES } from "./DumpServer.js"
import { EntryClock } from "./EntryClock.js"
import { EntryTable, type TableOptions } from "./EntryTable.js"
import { ReplicaSync, type Shared, SLICE } from "./ReplicaSync.js"

/**
 * Why a copy may lack entries: no member offers a dump, as when it is the first or the others are Perl's on a single
 * bus; a dump did not come; or a Perl member has written, and none has sent a dump.
 */
export type Doubt = "nobody" | "silent" | "perl"

export interface ReplicaOptions<V> extends TableOptions<V> {
  /** Fit for a topic. */
  readonly name: string
  /** Where it is saved. */
  readonly file?: string | undefined
  /** The other buses of the role. Default: those of the `BusGroup`. */
  readonly buses?: ReadonlyArray<BusOptions> | undefined
  /** `false` returns at once, and syncs in the background. */
  readonly waitsForSync?: boolean | undefined
  /** Saved changes that `file` may lack. They are merged before any other member is asked. */
  readonly rows?: Effect.Effect<Iterable<Row>, CacheError> | undefined
  /** Whether a saved row, from `file` or `rows`, is still to be trusted. Default: all are. */
  readonly trusts?: ((row: Row) => boolean) | undefined
  /** Wraps each save to `file`. `isCurrent` says whether the table has all that others have written. */
  readonly aroundSave?: ((save: () => Promise<void>, isCurrent: boolean) => Promise<void>) | undefined
  /** Runs after a sync without a dump, and once for Perl's members. */
  readonly onDoubt?: ((doubt: Doubt) => Effect.Effect<void>) | undefined
  /** Gets each bus's connection, its own bus's first, for messages that must keep their order with the changes. */
  readonly onJoin?:
    | ((connection: Connection, flushed: Effect.Effect<void>) => Effect.Effect<void, BusError, Scope.Scope>)
    | undefined
}

export interface Replica<V> extends Iterable<[key: string, value: V]> {
  get(key: string): V | undefined
  /** The change is on its way, or waits for its bus, when this returns. */
  set(key: string, value: V): void
  delete(key: string): void
  touch(key: string): void
  size(): number
  /** The fields of a key's row, as JSON without the brackets. */
  print(key: string): string | undefined
  /** The most bytes of key and value that every bus takes in one message. */
  maxEntrySize(): number
  /** Whether it has heard all that was written on its own bus. */
  isCurrent(): boolean
  /** Whether a Perl member sent the dump of the last sync on some bus. */
  hasPerlDump(): boolean
  /** Completes at the end of the first sync on its own bus. */
  readonly synced: Effect.Effect<void>
  /** Completes when each bus that is online has confirmed every write so far. The caller bounds the wait. */
  readonly flushed: Effect.Effect<void>
}

/** How long a start waits for the role's other buses to connect, and a stop for its last writes to leave. */
const OTHER_BUS_MILLIS = 2_000
const FLUSH_MILLIS = 2_000

const LOG_EVERY_SECONDS = 60

/** A saved time may be this far ahead of ours by the difference between hosts. */
const FUTURE_SECONDS = 60

export const make = <V>(
  options: ReplicaOptions<V>
): Effect.Effect<Replica<V>, BusError | CacheError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const { file, name } = options
    const main = yield* currentConnection
    const clock = new EntryClock(yield* Effect.clock)
    const table = new EntryTable(options, clock)
    const members: Array<ReplicaSync<V>> = []
    const send = (key: string): void => members.forEach(({ feed }) => feed.add(key))
    const isCurrent = (): boolean => members[0]?.isCurrent === true
    // A touch waits for the sync, or it could bring back an entry that was deleted meanwhile.
    const touchedBlind = new Set<string>()
    const touch = (key: string): void => {
      if (isCurrent() && table.touch(key)) send(key)
      else if (!isCurrent() && table.get(key) !== undefined) touchedBlind.add(key)
    }
    const doubt = (why: Doubt): void => options.onDoubt && main.run(options.onDoubt(why))
    const doubtSync = (): void => {
      const source = members[0]!.source
      if (source === "nobody" || source === "silent") doubt(source)
    }
    let hasStarted = false
    let hasHeardPerl = false
    const hasPerlDump = (): boolean => members.some(({ source }) => source === "perl")
    const doubtPerl = (): void => hasPerlDump() ? undefined : doubt("perl")
    const throttle = new LogThrottle(LOG_EVERY_SECONDS, clock)
    const shared: Shared<V> = {
      name,
      uid: `${process.pid}-${randomId().slice(0, 10)}`,
      table,
      onSynced: (member) => {
        if (member !== members[0]) return
        table.onSynced(member.source === "perl").forEach(send)
        touchedBlind.forEach(touch)
        touchedBlind.clear()
        if (hasStarted) doubtSync()
      },
      onConfirmed: (member, key, revision) => {
        if (member === members[0] && member.isCurrent) table.confirm(key, revision)
      },
      onPerlChange: () => {
        if (hasStarted && !hasHeardPerl) doubtPerl()
        hasHeardPerl = true
      },
      merge: (row) => {
        const merged = row === undefined ? "refused" : table.merge(row)
        if (merged === "rebased") send(row!.key)
        if (merged === "refused" && throttle.allows()) {
          main.run(Effect.logWarning(`The shared cache ${name} ignored an entry that it could not read or merge`))
        }
        return merged
      }
    }
    // The wall clock may have been set back since they were saved.
    const loadedAt = clock.wall()
    const load = (row: Row): void => {
      if (options.trusts?.(row) === false) return
      shared.merge(row.time > loadedAt + FUTURE_SECONDS ? { ...row, time: loadedAt } : row)
    }
    if (file !== undefined) yield* CacheFile.load(file, name, load)
    if (options.rows !== undefined) for (const row of yield* options.rows) load(row)

    const join = Effect.fnUntraced(function* (connection: Connection) {
      const member = new ReplicaSync(connection, shared)
      yield* Effect.addFinalizer(() => waitAtMost(FLUSH_MILLIS, member.feed.flushed))
      yield* member.start
      members.push(member)
      if (options.onJoin !== undefined) yield* options.onJoin(connection, member.feed.flushed)
      return member
    })
    const others = yield* Effect.forEach(
      options.buses ?? (yield* Effect.flatten(OtherBuses.OtherBuses)),
      (bus) => driverFor({ role: main.settings.role, ...bus })
    )
    const own = yield* join(yield* main.driver.connect())
    yield* own.connection.watch((isOnline) => isOnline ? undefined : table.onConnectionLost())
    const joining = yield* Effect.forEach(
      others,
      Effect.fnUntraced(function* (driver) {
        const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
        return yield* Effect.flatMap(OtherBuses.connect(driver), (connection) =>
          join(connection).pipe(
            Effect.tapError(({ message }) =>
              Effect.logError(`The shared cache ${name} cannot join ${driver.settings.id}. ${message}`)
            ),
            Effect.retry(Schedule.spaced("30 seconds")),
            Effect.orDie
          )).pipe(Scope.extend(scope), Effect.interruptible, Effect.forkScoped)
      })
    )

    if (options.waitsForSync !== false) {
      yield* waitAtMost(OTHER_BUS_MILLIS, Fiber.awaitAll(joining))
      const { timeoutMillis } = main.settings
      const synced = Effect.forEach([...members], ({ hasSynced }) => hasSynced.await)
      yield* waitAtMost(timeoutMillis, synced)
      const message = `The shared cache ${name} did not sync within ${timeoutMillis} ms`
      if (own.source === undefined) return yield* new BusError({ reason: "Unreachable", message })
    }
    hasStarted = true
    if (hasHeardPerl) doubtPerl()
    if (!members.some(({ source }) => source === "ours" || source === "perl")) doubtSync()
    const { aroundSave } = options
    if (file !== undefined) {
      yield* CacheFile.keepSaved(file, name, table, aroundSave && ((save) => aroundSave(save, isCurrent())))
    }
    yield* Effect.repeat(Effect.zipLeft(Effect.sync(() => table.sweep(SLICE)), yieldToEventLoop), { while: (more) => more })
      .pipe(
        Effect.delay(table.grain * 1000),
        Effect.forever,
        Effect.interruptible,
        Effect.forkScoped
      )

    const write = (key: string, value: V | undefined): void => {
      table.write(key, value, isCurrent())
      send(key)
    }
    let maxMessageSize = MAX_MESSAGE_SIZE
    const maxEntrySize = (): number => {
      for (const { connection } of members) maxMessageSize = Math.min(maxMessageSize, connection.maxMessageSize ?? Infinity)
      return maxMessageSize - ENVELOPE_BYTES - 64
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
      flushed: Effect.suspend(() => Effect.forEach(members, ({ feed }) => feed.flushed, { discard: true })),
      [Symbol.iterator]: () => table[Symbol.iterator]()
    }
  })

/** A replica's entries in memory: their versions, their expiry, and the rules that settle conflicting writes. */
import type { Row } from "./CacheProtocol.js"
import * as EntryVersion from "./EntryVersion.js"
import type { ExpiryClock } from "./ExpiryClock.js"

export interface TableOptions<V> {
  /** From JSON to the form in which a value is held. Undefined, or throwing, refuses the entry. */
  readonly parse: (json: unknown, key: string) => V | undefined
  /** Back to JSON text. */
  readonly print: (value: V, key: string) => string
  /** Seconds that an entry lasts after its last write or touch. Default: for ever. */
  readonly maxAge?: number | undefined
  /** A touch does nothing within this fraction of `maxAge`, and entries last that much longer. Perl's is 0.3. */
  readonly slack?: number | undefined
  /** Merges two writes of one version. Default: the later. */
  readonly resolve?: ((earlier: V, later: V, key: string) => V) | undefined
  /** Every change of a value, from here or elsewhere, expiry included. It must not throw or write. */
  readonly onChange?: ((key: string, value: V | undefined, old: V | undefined) => void) | undefined
}

interface Stamp {
  version: number
  time: number
}

interface Entry<V> extends Stamp {
  readonly value: V
  /** Before `time` where it has been touched since. */
  readonly writtenAt: number
}

/** What is remembered of a deleted or expired key, so that an older write cannot bring it back. */
interface Tombstone extends Stamp {
  readonly deletedAt: number
}

/** Our writes of one key that the broker has not confirmed. Others may have written the key meanwhile. */
interface Unconfirmed {
  /** The table's revision after the last of them. */
  revision: number
  /** The key's version before the first. */
  readonly base: number
  readonly areSeveral: boolean
}

/** The seconds for which every member, Perl's too, remembers the version of a deleted key. */
const MIN_RETENTION = 60

/** We remember deletions for longer, or a member that was cut off would bring the keys back. */
const LONG_RETENTION = 24 * 3600
const MAX_TOMBSTONES = 50_000

/**
 * - `agreed`: we now hold what the sender holds.
 * - `ahead`: we hold something newer, which the sender lacks.
 * - `rebased`: the conflict was settled with a new row, which must be published to everyone.
 * - `refused`: the row could not be read or merged.
 */
export type MergeResult = "agreed" | "ahead" | "rebased" | "refused"

export class EntryTable<V> {
  /** Counts changes, touches included. */
  revision: number = 0
  /** Seconds between sweeps. */
  readonly sweepSeconds: number
  private readonly lifetime: number
  private readonly retention: number
  private readonly entries: Map<string, Entry<V>> = new Map()
  private readonly tombstones: Map<string, Tombstone> = new Map()
  /** The keys that may expire, by the number of the sweep at which they do. */
  private readonly expiring: Map<number, Array<string>> = new Map()
  private readonly unconfirmed: Map<string, Unconfirmed> = new Map()
  /** A member that sends no dump may hold a higher version of any key whose version is below this. */
  private trustedFrom: number = 0

  constructor(private readonly options: TableOptions<V>, readonly clock: ExpiryClock) {
    this.lifetime = (options.maxAge ?? Infinity) * (1 + (options.slack ?? 0))
    this.retention = this.lifetime === Infinity ? LONG_RETENTION : this.lifetime + MIN_RETENTION
    this.sweepSeconds = Math.max(Math.min(this.lifetime / 32, MIN_RETENTION), 0.05)
  }

  /** Counts expired entries until the next sweep. */
  get size(): number {
    return this.entries.size
  }

  get(key: string): V | undefined {
    const entry = this.entries.get(key)
    return entry === undefined || entry.time + this.lifetime <= this.clock.now() ? undefined : entry.value
  }

  * [Symbol.iterator](): IterableIterator<[key: string, value: V]> {
    const since = this.clock.now() - this.lifetime
    for (const [key, { time, value }] of this.entries) if (time > since) yield [key, value]
  }

  /** With the deleted keys that are still remembered. */
  * keys(): IterableIterator<string> {
    yield* this.entries.keys()
    yield* this.tombstones.keys()
  }

  /** The fields of a key's row, without its brackets. */
  print(key: string): string | undefined {
    const entry = this.entries.get(key)
    const stamp = entry ?? this.tombstones.get(key)
    const value = entry === undefined ? "null" : this.options.print(entry.value, key)
    return stamp && `${JSON.stringify(key)},${value},${stamp.version},${this.clock.toWall(stamp.time)}`
  }

  /** A write made out of sync is dated only in `onSynced`, or it could replace a later write that we have missed. */
  write(key: string, value: V | undefined, isInSync: boolean): void {
    const version = (this.entries.get(key) ?? this.tombstones.get(key))?.version ?? 0
    const base = this.unconfirmed.get(key)?.base
    this.put(key, value, isInSync ? this.dated(version + 1) : version + 1, this.clock.now())
    this.unconfirmed.set(key, { revision: this.revision, base: base ?? version, areSeveral: base !== undefined })
  }

  /** The `base` to publish with a key. After several writes, the version alone would not show a conflict. */
  baseOf(key: string): number | undefined {
    const writes = this.unconfirmed.get(key)
    return writes?.areSeveral === true ? writes.base : undefined
  }

  /** The broker has the key as it was at `revision`, and we have received every change that came before it. */
  confirm(key: string, revision: number): void {
    this.clock.onConnectionAlive()
    if ((this.unconfirmed.get(key)?.revision ?? Infinity) <= revision) this.unconfirmed.delete(key)
  }

  /** If the host turns out to have been suspended, the clock jumps ahead, and the entries age by that much. */
  onConnectionLost(): void {
    const step = this.clock.onConnectionLost()
    if (step === undefined) return
    // Those written since the host woke must not age, so their times move ahead too.
    for (const key of this.unconfirmed.keys()) {
      const { time, version } = this.entries.get(key) ?? this.tombstones.get(key)!
      if (time >= step.at) this.put(key, this.entries.get(key)?.value, version, time + step.seconds)
    }
  }

  /** Returns the keys of the unconfirmed writes that the sync has not replaced. They must be published again. */
  onSynced(knowsPerlVersions: boolean): Array<string> {
    this.trustedFrom = knowsPerlVersions ? 0 : EntryVersion.firstAt(this.latestTime)
    for (const [key, writes] of this.unconfirmed) {
      const stamp = this.entries.get(key) ?? this.tombstones.get(key)!
      stamp.version = this.dated(stamp.version)
      writes.revision = ++this.revision
    }
    return [...this.unconfirmed.keys()]
  }

  /** Returns whether the touch must be published. */
  touch(key: string): boolean {
    const entry = this.entries.get(key)
    if (entry === undefined || this.options.maxAge === undefined) return false
    const age = this.clock.now() - entry.time
    if (age <= this.options.maxAge * (this.options.slack ?? 0) || age >= this.lifetime) return false
    this.put(key, entry.value, entry.version, this.clock.now(), entry.writtenAt)
    return true
  }

  merge(received: Row): MergeResult {
    const row = { ...received, time: this.clock.fromWall(received.time) }
    try {
      if (row.value === null) return this.mergeValue(row, undefined)
      const value = this.options.parse(row.value, row.key)
      if (value === undefined) return "refused"
      return this.mergeValue(row, row.time + this.lifetime <= this.clock.now() ? undefined : value)
    } catch {
      return "refused"
    }
  }

  /** Removes expired entries and old tombstones, about `limit` at most. Returns whether more are due. */
  sweep(limit: number): boolean {
    const now = this.clock.now()
    for (const [sweep, keys] of this.expiring) {
      if (sweep * this.sweepSeconds > now) continue
      for (let key = keys.pop(); key !== undefined; key = keys.pop()) {
        const entry = this.entries.get(key)
        if (entry && this.sweepOf(entry.time) <= sweep) this.put(key, undefined, entry.version, entry.time)
        if (--limit <= 0) return true
      }
      this.expiring.delete(sweep)
    }
    for (const [key, { deletedAt }] of this.tombstones) {
      if (now - deletedAt < (this.tombstones.size > MAX_TOMBSTONES ? MIN_RETENTION : this.retention)) break
      this.tombstones.delete(key)
      this.unconfirmed.delete(key)
      if (--limit <= 0) return true
    }
    return false
  }

  /** The time for dating a version. After a step of the wall clock, other members may have used either clock's. */
  private get latestTime(): number {
    return Math.max(this.clock.now(), this.clock.wall())
  }

  private dated(version: number): number {
    return version < this.trustedFrom ? EntryVersion.dated(version, this.latestTime) : version
  }

  private sweepOf(time: number): number {
    return Math.ceil((time + this.lifetime) / this.sweepSeconds)
  }

  /** Decides between a received row and what we hold. An undefined `value` is a deletion, or has expired. */
  private mergeValue(row: Row, value: V | undefined): MergeResult {
    const { key, time, version } = row
    const entry = this.entries.get(key)
    const mine = entry ?? this.tombstones.get(key)
    if (mine === undefined) {
      return value === undefined && time + this.retention < this.clock.now() ? "agreed" : this.adopt(row, value)
    }

    // A writer that has forgotten a deleted or expired key, and dates no versions, counts from 1 again.
    const isLive = entry !== undefined && entry.time + this.lifetime > this.clock.now()
    const minRetention = Math.min(MIN_RETENTION, this.lifetime)
    if (!isLive && value !== undefined && !EntryVersion.isDated(version) && time > mine.time + minRetention) {
      return this.adopt(row, value)
    }
    const isOldDeletion = value === undefined && mine.time > time + minRetention
    if (isLive && isOldDeletion && !EntryVersion.isDated(mine.version)) return "ahead"

    if (version === mine.version) return this.breakTie(row, value, mine)
    const isAbove = version > mine.version
    const [low, high] = isAbove ? [mine, row] : [row, mine]
    const [lowValue, highValue] = isAbove ? [entry?.value, value] : [value, entry?.value]
    // A deletion of a key that its writer did not know may be a logout, so it must win over a concurrent touch.
    const deletesUnknown = highValue === undefined && EntryVersion.countOf(high.version) === 1
    const areConcurrent = EntryVersion.areConcurrent(low.version, high.version)
      && !(deletesUnknown && this.options.resolve === undefined)
    const joined = EntryVersion.joined(low.version, high.version)
    if (areConcurrent && joined === high.version) return this.breakTieAt(joined, row, value, mine)
    const writes = this.unconfirmed.get(key)
    // Whether the row's writer may have written without knowing of what we hold.
    const isOursUnseen = writes !== undefined || mine.version > (row.base ?? Infinity)
    // We may hold the write that this row follows. A touch must not make that one the later, so `writtenAt` counts.
    const isOursLater = isAbove && isOursUnseen && (entry?.writtenAt ?? mine.time) > time
    if (isOursLater || (areConcurrent && low.time > high.time)) {
      this.put(key, lowValue, areConcurrent ? joined : version + 1, low.time)
      if (writes !== undefined) writes.revision = this.revision
      return "rebased"
    }
    return isAbove ? this.adopt(row, value) : "ahead"
  }

  private adopt({ key, time, version }: Row, value: V | undefined): MergeResult {
    this.unconfirmed.delete(key)
    this.put(key, value, version, time)
    return "agreed"
  }

  /**
   * For concurrent writes with the same count and different dates. Members that compare whole versions keep the higher
   * of the two, so any other result must be published.
   */
  private breakTieAt(version: number, row: Row, value: V | undefined, mine: Stamp): MergeResult {
    mine.version = version
    const before = ++this.revision
    const result = this.breakTie({ ...row, version }, value, mine)
    if (row.version === version) return result === "agreed" ? "agreed" : "rebased"
    return this.revision === before ? "ahead" : "rebased"
  }

  /** For two writes of one version. */
  private breakTie(row: Row, value: V | undefined, mine: Stamp): MergeResult {
    const { key, time, version } = row
    const entry = this.entries.get(key)
    // Every member must pick the same, whichever of the two it had first.
    const { print, resolve } = this.options
    const ourText = entry === undefined ? "" : print(entry.value, key)
    const theirText = value === undefined ? "" : print(value, key)
    if (time === mine.time && ourText === theirText) return "agreed"
    const isLater = time === mine.time ? theirText > ourText : time > mine.time
    if (ourText === theirText) {
      if (isLater) this.put(key, entry?.value, version, time, entry?.writtenAt)
      return isLater ? "agreed" : "ahead"
    }
    if (resolve === undefined) return isLater ? this.adopt(row, value) : "ahead"
    // With a resolver any value beats a deletion, or the outcome would depend on the order of arrival.
    if (value === undefined) return "ahead"
    if (entry === undefined) return this.adopt(row, value)
    const kept = isLater ? resolve(entry.value, value, key) : resolve(value, entry.value, key)
    const keptText = print(kept, key)
    this.put(key, keptText === ourText ? entry.value : kept, version, Math.max(time, mine.time))
    return isLater && keptText === theirText ? "agreed" : "ahead"
  }

  private put(key: string, value: V | undefined, version: number, time: number, writtenAt: number = time): void {
    const old = this.entries.get(key)
    this.revision++
    this.tombstones.delete(key)
    if (value === undefined) {
      this.entries.delete(key)
      this.tombstones.set(key, { version, time, deletedAt: this.clock.now() })
    } else {
      this.entries.set(key, { value, version, time, writtenAt })
      const sweep = this.sweepOf(time)
      const isMoved = sweep !== Infinity && (old === undefined || this.sweepOf(old.time) !== sweep)
      if (isMoved && this.expiring.get(sweep)?.push(key) === undefined) this.expiring.set(sweep, [key])
    }
    if (value !== old?.value) this.options.onChange?.(key, value, old?.value)
  }
}

/** One member's copy of a cache, and the rules by which copies agree. It knows no bus. */
import type { Row } from "./CacheProtocol.js"
import type { EntryClock } from "./EntryClock.js"
import * as EntryVersion from "./EntryVersion.js"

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

interface Grave extends Stamp {
  readonly buriedAt: number
}

/** The writes of one key, made here, that others may have overtaken unheard. */
interface Unconfirmed {
  /** That of the table, after the last of them. */
  revision: number
  /** The key's version before the first. */
  readonly base: number
  readonly areSeveral: boolean
}

/** The seconds for which every member, Perl's too, remembers the version of a deleted key. */
const MEMORY = 60

/** We remember deletions for longer, or a member that was cut off would bring the keys back. */
const LONG_MEMORY = 24 * 3600
const MAX_OLD_GRAVES = 50_000

/** What came of a merge. With `"ahead"` we hold something that the sender lacks; `"rebased"` is news to everyone. */
export type Merged = "agreed" | "ahead" | "rebased" | "refused"

export class EntryTable<V> {
  /** Counts changes, touches included. */
  revision: number = 0
  /** Seconds between sweeps. */
  readonly grain: number
  private readonly lifetime: number
  private readonly entries: Map<string, Entry<V>> = new Map()
  private readonly graves: Map<string, Grave> = new Map()
  /** The keys that may expire, by the grain in which they do. */
  private readonly wheel: Map<number, Array<string>> = new Map()
  private readonly unconfirmed: Map<string, Unconfirmed> = new Map()
  /** A member that sends no dump may hold a higher version of any key whose version is below this. */
  private trustedFrom: number = 0

  constructor(private readonly options: TableOptions<V>, readonly clock: EntryClock) {
    this.lifetime = (options.maxAge ?? Infinity) * (1 + (options.slack ?? 0))
    this.grain = Math.max(Math.min(this.lifetime / 32, MEMORY), 0.05)
  }

  /** Counts expired entries until the next sweep. */
  get size(): number {
    return this.entries.size
  }

  get(key: string): V | undefined {
    const entry = this.entries.get(key)
    return entry === undefined || entry.time + this.lifetime <= this.now() ? undefined : entry.value
  }

  * [Symbol.iterator](): IterableIterator<[key: string, value: V]> {
    const since = this.now() - this.lifetime
    for (const [key, { time, value }] of this.entries) if (time > since) yield [key, value]
  }

  /** Deleted ones too. */
  * keys(): IterableIterator<string> {
    yield* this.entries.keys()
    yield* this.graves.keys()
  }

  /** The fields of a key's row, without its brackets. */
  print(key: string): string | undefined {
    const entry = this.entries.get(key)
    const stamp = entry ?? this.graves.get(key)
    const value = entry === undefined ? "null" : this.options.print(entry.value, key)
    return stamp && `${JSON.stringify(key)},${value},${stamp.version},${this.clock.toWall(stamp.time)}`
  }

  /** A write that is made out of sync gets its date in `onSynced`, so that it cannot displace a later one unheard. */
  write(key: string, value: V | undefined, isInSync: boolean): void {
    const version = (this.entries.get(key) ?? this.graves.get(key))?.version ?? 0
    const base = this.unconfirmed.get(key)?.base
    this.put(key, value, isInSync ? this.dated(version + 1) : version + 1, this.now())
    this.unconfirmed.set(key, { revision: this.revision, base: base ?? version, areSeveral: base !== undefined })
  }

  /** For a row whose version alone would not show that it conflicts with another's write. */
  baseOf(key: string): number | undefined {
    const writes = this.unconfirmed.get(key)
    return writes?.areSeveral === true ? writes.base : undefined
  }

  /** The broker has the key as it was at `revision`, and we have heard every change that it had before. */
  confirm(key: string, revision: number): void {
    this.clock.onConnectionAlive()
    if ((this.unconfirmed.get(key)?.revision ?? Infinity) <= revision) this.unconfirmed.delete(key)
  }

  onConnectionLost(): void {
    const step = this.clock.onConnectionLost()
    if (step === undefined) return
    // What was written since the host woke did not age while it slept.
    for (const key of this.unconfirmed.keys()) {
      const { time, version } = this.entries.get(key) ?? this.graves.get(key)!
      if (time >= step.at) this.put(key, this.entries.get(key)?.value, version, time + step.seconds)
    }
  }

  /** Gives the keys of the unconfirmed writes that have outlasted the sync, which are to be sent again. */
  onSynced(knowsPerlVersions: boolean): Array<string> {
    this.trustedFrom = knowsPerlVersions ? 0 : EntryVersion.firstAt(this.latestTime)
    for (const [key, writes] of this.unconfirmed) {
      const stamp = this.entries.get(key) ?? this.graves.get(key)!
      stamp.version = this.dated(stamp.version)
      writes.revision = ++this.revision
    }
    return [...this.unconfirmed.keys()]
  }

  /** Returns whether the others should hear of it. */
  touch(key: string): boolean {
    const entry = this.entries.get(key)
    if (entry === undefined || this.options.maxAge === undefined) return false
    const age = this.now() - entry.time
    if (age <= this.options.maxAge * (this.options.slack ?? 0) || age >= this.lifetime) return false
    this.put(key, entry.value, entry.version, this.now(), entry.writtenAt)
    return true
  }

  merge(received: Row): Merged {
    const row = { ...received, time: this.clock.fromWall(received.time) }
    try {
      if (row.value === null) return this.take(row, undefined)
      const value = this.options.parse(row.value, row.key)
      if (value === undefined) return "refused"
      return this.take(row, row.time + this.lifetime <= this.now() ? undefined : value)
    } catch {
      return "refused"
    }
  }

  /** Does at most about `limit` steps, and returns whether more is due. */
  sweep(limit: number): boolean {
    const now = this.now()
    for (const [turn, keys] of this.wheel) {
      if (turn * this.grain > now) continue
      for (let key = keys.pop(); key !== undefined; key = keys.pop()) {
        const entry = this.entries.get(key)
        if (entry && this.turnOf(entry.time) <= turn) this.put(key, undefined, entry.version, entry.time)
        if (--limit <= 0) return true
      }
      this.wheel.delete(turn)
    }
    for (const [key, { buriedAt }] of this.graves) {
      if (now - buriedAt < (this.graves.size > MAX_OLD_GRAVES ? MEMORY : this.longMemory)) break
      this.graves.delete(key)
      this.unconfirmed.delete(key)
      if (--limit <= 0) return true
    }
    return false
  }

  private now(): number {
    return this.clock.now()
  }

  /** Not behind the dates given before a step of the wall clock, nor those of members that start after it. */
  private get latestTime(): number {
    return Math.max(this.clock.now(), this.clock.wall())
  }

  private dated(version: number): number {
    return version < this.trustedFrom ? EntryVersion.dated(version, this.latestTime) : version
  }

  private get longMemory(): number {
    return this.lifetime === Infinity ? LONG_MEMORY : this.lifetime + MEMORY
  }

  private turnOf(time: number): number {
    return Math.ceil((time + this.lifetime) / this.grain)
  }

  private take(row: Row, value: V | undefined): Merged {
    const { key, time, version } = row
    const entry = this.entries.get(key)
    const mine = entry ?? this.graves.get(key)
    if (mine === undefined) {
      return value === undefined && time + this.longMemory < this.now() ? "agreed" : this.adopt(row, value)
    }

    // A writer that has forgotten a deleted or expired key, and dates no versions, counts from 1 again.
    const isLive = entry !== undefined && entry.time + this.lifetime > this.now()
    const memory = Math.min(MEMORY, this.lifetime)
    if (!isLive && value !== undefined && !EntryVersion.isDated(version) && time > mine.time + memory) {
      return this.adopt(row, value)
    }
    if (isLive && value === undefined && !EntryVersion.isDated(mine.version) && mine.time > time + memory) return "ahead"

    if (version === mine.version) return this.breakTie(row, value, mine)
    const isAbove = version > mine.version
    const [low, high] = isAbove ? [mine, row] : [row, mine]
    const [lowValue, highValue] = isAbove ? [entry?.value, value] : [value, entry?.value]
    // Deleting a key that was unknown to the deleter must outlast a touch that crosses it: it may be a logout.
    const deletesUnknown = highValue === undefined && EntryVersion.countOf(high.version) === 1
    const areConcurrent = EntryVersion.areConcurrent(low.version, high.version)
      && !(deletesUnknown && this.options.resolve === undefined)
    const joined = EntryVersion.joined(low.version, high.version)
    if (areConcurrent && joined === high.version) return this.breakTieAt(joined, row, value, mine)
    const writes = this.unconfirmed.get(key)
    const isOursUnheard = writes !== undefined || mine.version > (row.base ?? Infinity)
    // What we hold may be the row's own forerunner, which a touch must not put ahead of it.
    const isOursLater = isAbove && isOursUnheard && (entry?.writtenAt ?? mine.time) > time
    if (isOursLater || (areConcurrent && low.time > high.time)) {
      this.put(key, lowValue, areConcurrent ? joined : version + 1, low.time)
      if (writes !== undefined) writes.revision = this.revision
      return "rebased"
    }
    return isAbove ? this.adopt(row, value) : "ahead"
  }

  private adopt({ key, time, version }: Row, value: V | undefined): Merged {
    this.unconfirmed.delete(key)
    this.put(key, value, version, time)
    return "agreed"
  }

  /** Members that compare whole versions keep the higher of the two, so they are told of any other outcome. */
  private breakTieAt(version: number, row: Row, value: V | undefined, mine: Stamp): Merged {
    mine.version = version
    const before = ++this.revision
    const merged = this.breakTie({ ...row, version }, value, mine)
    if (row.version === version) return merged === "agreed" ? "agreed" : "rebased"
    return this.revision === before ? "ahead" : "rebased"
  }

  private breakTie(row: Row, value: V | undefined, mine: Stamp): Merged {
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
    // With a resolver any value beats a deletion, or the outcome would hang on the order of arrival.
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
    this.graves.delete(key)
    if (value === undefined) {
      this.entries.delete(key)
      this.graves.set(key, { version, time, buriedAt: this.now() })
    } else {
      this.entries.set(key, { value, version, time, writtenAt })
      const turn = this.turnOf(time)
      const isNewTurn = turn !== Infinity && (old === undefined || this.turnOf(old.time) !== turn)
      if (isNewTurn && this.wheel.get(turn)?.push(key) === undefined) this.wheel.set(turn, [key])
    }
    if (value !== old?.value) this.options.onChange?.(key, value, old?.value)
  }
}

/**
 * A map that gains and loses an entry for each message.
 *
 * V8 rebuilds such a `Map`'s table all the time, and each old table points to the next. Once one of them is in the old
 * generation, all later ones and their entries survive until a full collection. A new `Map` breaks that chain.
 */

/** A copy takes a step for each entry, so it waits for at least as many deletions, and this many more. */
export const isDueForCopy = (deletions: number, size: number): boolean => deletions > size + 64

export class InFlightMap<K, V> {
  private map: Map<K, V> = new Map()
  private deletions: number = 0

  get size(): number {
    return this.map.size
  }

  get(key: K): V | undefined {
    return this.map.get(key)
  }

  has(key: K): boolean {
    return this.map.has(key)
  }

  set(key: K, value: V): void {
    this.map.set(key, value)
  }

  delete(key: K): void {
    this.map.delete(key)
    if (!isDueForCopy(++this.deletions, this.map.size)) return
    this.map = new Map(this.map)
    this.deletions = 0
  }

  /** A snapshot, oldest first. */
  values(): Array<V> {
    return [...this.map.values()]
  }
}

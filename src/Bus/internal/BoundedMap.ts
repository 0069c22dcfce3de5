/** A map that evicts its oldest entries. */

/** It drops the older of two generations whole, because deleting a `Map`'s first key over and over is slow in V8. */
export class BoundedMap<K, V> {
  private young: Map<K, V> = new Map()
  private old: Map<K, V> = new Map()
  private youngSince: number = -Infinity

  /** An entry is kept for `millis` or more after it was set, unless half of `capacity` are set after it. */
  constructor(private readonly capacity: number, private readonly millis: number = Infinity) {}

  get isEmpty(): boolean {
    return this.young.size === 0
  }

  get(key: K): V | undefined {
    return this.young.get(key) ?? this.old.get(key)
  }

  /** `now` is needed only where the map has `millis`. */
  set(key: K, value: V, now: number = 0): void {
    if (this.young.size >= this.capacity / 2 || now - this.youngSince >= this.millis) {
      this.old = this.young
      this.young = new Map()
      this.youngSince = now
    }
    this.young.set(key, value)
  }
}

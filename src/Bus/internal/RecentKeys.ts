/** A bounded set that forgets: of its two generations, the older is dropped whole. */
export class RecentKeys {
  private young: Set<string> = new Set()
  private old: Set<string> = new Set()
  private youngSince: number = -Infinity

  /** A key is kept for `millis` or more, unless half of `capacity` come after it. */
  constructor(private readonly capacity: number, private readonly millis: number) {}

  get isEmpty(): boolean {
    return this.young.size === 0
  }

  has(key: string | undefined): boolean {
    return key !== undefined && (this.young.has(key) || this.old.has(key))
  }

  add(key: string, now: number): void {
    if (this.young.size >= this.capacity / 2 || now - this.youngSince >= this.millis) {
      this.old = this.young
      this.young = new Set()
      this.youngSince = now
    }
    this.young.add(key)
  }
}

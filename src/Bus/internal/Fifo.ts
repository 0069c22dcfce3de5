/** A first-in, first-out queue whose operations take constant time however long it grows. */
export class Fifo<A> {
  private items: Array<A | undefined> = []
  private head: number = 0

  get size(): number {
    return this.items.length - this.head
  }

  push(item: A): void {
    this.items.push(item)
  }

  peek(): A | undefined {
    return this.items[this.head]
  }

  shift(): A | undefined {
    if (this.size === 0) return undefined
    const item = this.items[this.head]
    this.items[this.head++] = undefined
    if (this.head >= 1024 && this.head * 2 >= this.items.length) {
      this.items = this.items.slice(this.head)
      this.head = 0
    }
    return item
  }

  toArray(): Array<A> {
    return this.items.slice(this.head) as Array<A>
  }

  /** Removes and returns everything. */
  clear(): Array<A> {
    const items = this.toArray()
    this.items = []
    this.head = 0
    return items
  }
}

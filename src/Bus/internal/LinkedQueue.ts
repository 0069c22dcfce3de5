export interface QueueNode<A> {
  readonly item: A
  before: QueueNode<A> | undefined
  after: QueueNode<A> | undefined
  isQueued: boolean
}

/** A queue that any item can leave in constant time, so that what is withdrawn holds no memory. */
export class LinkedQueue<A> {
  size: number = 0
  first: QueueNode<A> | undefined
  private last: QueueNode<A> | undefined

  push(item: A): QueueNode<A> {
    const place: QueueNode<A> = { item, before: this.last, after: undefined, isQueued: true }
    if (this.last === undefined) this.first = place
    else this.last.after = place
    this.last = place
    this.size++
    return place
  }

  * [Symbol.iterator](): Generator<A> {
    for (let place = this.first; place !== undefined; place = place.after) yield place.item
  }

  /** Returns false where the item had already left. */
  remove(place: QueueNode<A>): boolean {
    if (!place.isQueued) return false
    if (place.before === undefined) this.first = place.after
    else place.before.after = place.after
    if (place.after === undefined) this.last = place.before
    else place.after.before = place.before
    place.before = place.after = undefined
    place.isQueued = false
    this.size--
    return true
  }
}

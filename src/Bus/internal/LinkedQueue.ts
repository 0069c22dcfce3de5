/** A queue that any item can leave in constant time, so that what is withdrawn holds no memory. */

export interface QueueNode<A> {
  readonly item: A
  before: QueueNode<A> | undefined
  after: QueueNode<A> | undefined
  isQueued: boolean
}

export class LinkedQueue<A> {
  size: number = 0
  first: QueueNode<A> | undefined
  private last: QueueNode<A> | undefined

  push(item: A): QueueNode<A> {
    const node: QueueNode<A> = { item, before: this.last, after: undefined, isQueued: true }
    if (this.last === undefined) this.first = node
    else this.last.after = node
    this.last = node
    this.size++
    return node
  }

  * [Symbol.iterator](): Generator<A> {
    for (let node = this.first; node !== undefined; node = node.after) yield node.item
  }

  /** Returns false where the item had already left. */
  remove(node: QueueNode<A>): boolean {
    if (!node.isQueued) return false
    if (node.before === undefined) this.first = node.after
    else node.before.after = node.after
    if (node.after === undefined) this.last = node.before
    else node.after.before = node.before
    node.before = node.after = undefined
    node.isQueued = false
    this.size--
    return true
  }
}

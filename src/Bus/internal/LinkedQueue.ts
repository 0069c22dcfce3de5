export interface Place<A> {
  readonly item: A
  before: Place<A> | undefined
  after: Place<A> | undefined
  isInLine: boolean
}

/** A queue that any item can leave in constant time, so that what is withdrawn holds no memory. */
export class Line<A> {
  size: number = 0
  first: Place<A> | undefined
  private last: Place<A> | undefined

  push(item: A): Place<A> {
    const place: Place<A> = { item, before: this.last, after: undefined, isInLine: true }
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
  remove(place: Place<A>): boolean {
    if (!place.isInLine) return false
    if (place.before === undefined) this.first = place.after
    else place.before.after = place.after
    if (place.after === undefined) this.last = place.before
    else place.after.before = place.before
    place.before = place.after = undefined
    place.isInLine = false
    this.size--
    return true
  }
}

class Link<A> {
  constructor(readonly id: number, readonly item: A, readonly order: number, public next: Link<A> | undefined) {}
}

const FEWEST_BUCKETS = 8

/**
 * A map for ids that count upward and leave soon. A `Map` used so rebuilds its table all the time, and each table that
 * it drops keeps what was in it from being collected young.
 */
export class IdMap<A> {
  size: number = 0
  private added: number = 0
  private buckets: Array<Link<A> | undefined> = new Array(FEWEST_BUCKETS)

  get(id: number): A | undefined {
    let link = this.buckets[id & (this.buckets.length - 1)]
    while (link !== undefined && link.id !== id) link = link.next
    return link?.item
  }

  has(id: number): boolean {
    return this.get(id) !== undefined
  }

  /** The id must not be in the map. */
  add(id: number, item: A): void {
    if (this.size === this.buckets.length) this.grow()
    const index = id & (this.buckets.length - 1)
    this.buckets[index] = new Link(id, item, this.added++, this.buckets[index])
    this.size++
  }

  delete(id: number): void {
    const index = id & (this.buckets.length - 1)
    let before: Link<A> | undefined, link = this.buckets[index]
    while (link !== undefined && link.id !== id) link = (before = link).next
    if (link === undefined) return
    if (before === undefined) this.buckets[index] = link.next
    else before.next = link.next
    this.size--
  }

  /** A snapshot, oldest first. */
  values(): Array<A> {
    return this.links().map(({ item }) => item)
  }

  private links(): Array<Link<A>> {
    const links: Array<Link<A>> = []
    for (let link of this.buckets) for (; link !== undefined; link = link.next) links.push(link)
    return links.sort((a, b) => a.order - b.order)
  }

  private grow(): void {
    const links = this.links()
    this.buckets = new Array(this.buckets.length * 2)
    this.size = 0
    for (const { id, item } of links) this.add(id, item)
  }
}

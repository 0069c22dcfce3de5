/** The members of a shared subscription, and the choice of the one that gets a message. */
import type { PublishedMessage } from "./PublishedMessage.js"
import { timesDeclined } from "./RpcProperties.js"
import type { Subscription } from "./Subscription.js"

export class LoadBalancer {
  private readonly all: Array<Subscription> = []
  /** Where the search for a member starts, so that ties go in turn. */
  private turn: number = 0
  private declinedTurn: number = 0

  constructor(private readonly maxDeliveries: number) {}

  get size(): number {
    return this.all.length
  }

  add(member: Subscription): void {
    this.all.push(member)
  }

  remove(member: Subscription): void {
    const index = this.all.indexOf(member)
    this.all.splice(index, 1)
    if (index < this.turn) this.turn--
  }

  /** Has each member pull from the backlog when it has room. */
  announceBacklog(): void {
    for (const member of this.all) member.queue.pullFrom(member)
  }

  suspectAll(): void {
    for (const member of this.all) member.queue.liveness.suspect()
  }

  someMayRead(message: PublishedMessage): boolean {
    return this.all.some((member) => member.mayRead(message))
  }

  someMayTake(message: PublishedMessage): boolean {
    return this.all.some((member) => member.mayTake(message))
  }

  allMayTake(message: PublishedMessage): boolean {
    return this.all.every((member) => member.mayTake(message))
  }

  leastBusy(message: PublishedMessage, deliveries: number, mustBeReady: boolean): Subscription | undefined {
    const { all } = this
    let best = -1
    let least = Infinity
    for (let step = 0, index = this.turn; step < all.length && least > 0; step++, index++) {
      if (index >= all.length) index = 0
      const member = all[index]!
      const load = member.queue.load
      if (load >= least || (mustBeReady && !this.isReady(member, deliveries)) || !member.mayTake(message)) continue
      best = index
      least = load
    }
    if (best < 0) return undefined
    this.turn = best + 1
    return all[best]
  }

  /**
   * Picks the member for a message that a member has declined and published again. That member is always the least
   * busy, so load is ignored. After one decline the others take turns. After more, it goes to the member after its
   * sender, so that every member is tried.
   */
  afterDecline(message: PublishedMessage): Subscription | undefined {
    const takers = this.all.filter((member) => member.mayTake(message))
    const sender = takers.findIndex(({ client }) => client === message.sender)
    const others = sender < 0 ? takers : [...takers.slice(sender + 1), ...takers.slice(0, sender)]
    if (others.length === 0) return takers[0]
    return others[sender >= 0 && timesDeclined(message) > 1 ? 0 : this.declinedTurn++ % others.length]
  }

  /**
   * A message's last delivery never shares a member with another redelivery: if one of them is what crashes workers,
   * the other is not dropped with it. Earlier redeliveries may share a member, since most crashes have other causes.
   */
  private isReady({ options, queue }: Subscription, deliveries: number): boolean {
    if (options.qos === 0) return true
    if (!queue.hasRoom) return false
    if (deliveries === 0) return true
    if (queue.liveness.isSuspected) return false
    return deliveries + 1 < this.maxDeliveries ? queue.lastTries === 0 : queue.retries === 0
  }
}

/** The members of a shared group, and which of them gets a message. */
import type { GroupBacklog } from "./DeliveryQueue.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import { timesDeclined } from "./RpcProperties.js"
import type { Subscription } from "./Subscription.js"

/** What the members take from. */
export interface Group {
  readonly hasBacklog: boolean
  serve(member: Subscription): void
}

class Member implements GroupBacklog {
  isRegistered: boolean = false
  hasLeft: boolean = false

  constructor(private readonly group: Group, readonly subscription: Subscription) {}

  get hasBacklog(): boolean {
    return !this.hasLeft && this.group.hasBacklog
  }

  pull(): void {
    if (this.hasBacklog) this.group.serve(this.subscription)
  }
}

export const mayTake = (member: Subscription, message: PublishedMessage): boolean =>
  member.mayRead(message) && member.fits(message)

export class LoadBalancer {
  private readonly all: Array<Member> = []
  /** Where the search for a member starts, so that ties go in turn. */
  private turn: number = 0
  private declinedTurn: number = 0

  constructor(private readonly group: Group, private readonly maxDeliveries: number) {}

  get size(): number {
    return this.all.length
  }

  add(subscription: Subscription): void {
    this.all.push(new Member(this.group, subscription))
  }

  remove(subscription: Subscription): void {
    const index = this.all.findIndex((member) => member.subscription === subscription)
    this.all.splice(index, 1)[0]!.hasLeft = true
    if (index < this.turn) this.turn--
  }

  /** Has each member pull from the backlog when it has room. */
  announceBacklog(): void {
    for (const member of this.all) member.subscription.queue.pullFrom(member)
  }

  suspectAll(): void {
    for (const { subscription } of this.all) subscription.queue.liveness.suspect()
  }

  someMayRead(message: PublishedMessage): boolean {
    return this.all.some(({ subscription }) => subscription.mayRead(message))
  }

  someMayTake(message: PublishedMessage): boolean {
    for (const { subscription } of this.all) if (mayTake(subscription, message)) return true
    return false
  }

  allMayTake(message: PublishedMessage): boolean {
    return this.all.every(({ subscription }) => mayTake(subscription, message))
  }

  leastBusy(message: PublishedMessage, deliveries: number, mustBeReady: boolean): Subscription | undefined {
    const { all } = this
    let best = -1
    let least = Infinity
    for (let step = 0, index = this.turn; step < all.length && least > 0; step++, index++) {
      if (index >= all.length) index = 0
      const member = all[index]!.subscription
      const load = member.queue.load
      if (load >= least || (mustBeReady && !this.isReady(member, deliveries)) || !mayTake(member, message)) continue
      best = index
      least = load
    }
    if (best < 0) return undefined
    this.turn = best + 1
    return all[best]!.subscription
  }

  /**
   * For a message that a member has declined, and sent again. Such a member is always the least busy, so load does not
   * count. A first decline goes to the others in turn, and a further one to the next member, so that all are asked.
   */
  afterDecline(message: PublishedMessage): Subscription | undefined {
    const takers = this.all.map(({ subscription }) => subscription).filter((member) => mayTake(member, message))
    const sender = takers.findIndex(({ client }) => client === message.sender)
    const others = sender < 0 ? takers : [...takers.slice(sender + 1), ...takers.slice(0, sender)]
    if (others.length === 0) return takers[0]
    return others[sender >= 0 && timesDeclined(message) > 1 ? 0 : this.declinedTurn++ % others.length]
  }

  /**
   * A message's last try is kept apart from every other returned message. If one of those that died together is
   * what kills its taker, it then takes no other with it. Earlier tries run side by side, as most deaths are chance.
   */
  private isReady({ options, queue }: Subscription, deliveries: number): boolean {
    if (options.qos === 0) return true
    if (!queue.hasRoom) return false
    if (deliveries === 0) return true
    if (queue.liveness.isSuspected) return false
    return deliveries + 1 < this.maxDeliveries ? queue.lastTries === 0 : queue.retries === 0
  }
}

/** Chooses the member of a shared subscription that gets a message. */
import type { PublishedMessage } from "./PublishedMessage.js"
import { timesDeclined } from "./RpcProperties.js"
import type { Subscription } from "./Subscription.js"

export class LoadBalancer {
  /** Where the search for a member starts, so that ties go in turn. */
  private turn: number = 0
  private declinedTurn: number = 0

  /** `members` is the group's own list, which changes. */
  constructor(private readonly members: ReadonlyArray<Subscription>, private readonly maxDeliveries: number) {}

  /** Keeps the turn with the same member when the one at `index` has left. */
  onRemoved(index: number): void {
    if (index < this.turn) this.turn--
  }

  leastBusy(message: PublishedMessage, deliveries: number, mustBeReady: boolean): Subscription | undefined {
    const { members } = this
    let best = -1
    let least = Infinity
    for (let step = 0, index = this.turn; step < members.length && least > 0; step++, index++) {
      if (index >= members.length) index = 0
      const member = members[index]!
      const load = member.queue.load
      if (load >= least || (mustBeReady && !this.isReady(member, deliveries)) || !member.mayTake(message)) continue
      best = index
      least = load
    }
    if (best < 0) return undefined
    this.turn = best + 1
    return members[best]
  }

  /**
   * Picks the member for a message that a member has declined and published again. That member is always the least
   * busy, so load is ignored. After one decline the others take turns. After more, it goes to the member after its
   * sender, so that every member is tried.
   */
  afterDecline(message: PublishedMessage): Subscription | undefined {
    const takers = this.members.filter((member) => member.mayTake(message))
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

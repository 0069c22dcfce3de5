/** A shared subscription, or group: one queue, from which each message goes to the least busy member. */
import { Fifo } from "../internal/Fifo.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { GroupMessage, Subscriber } from "./GroupMessage.js"
import type { ResolvedLimits } from "./Limits.js"
import { LoadBalancer } from "./LoadBalancer.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import type { Subscription } from "./Subscription.js"

export type DropReason = "unserved" | "redelivered"

/** What a group needs of `TopicDispatch`. */
export interface GroupContext {
  readonly limits: ResolvedLimits
  readonly timers: Timers
  /** The memory that all groups hold. */
  sharedBytes: number
  isCancelled(message: PublishedMessage): boolean
  onDropped(group: SharedSubscription, entry: GroupMessage, reason: DropReason): void
  onEnded(group: SharedSubscription): void
}

/** A full group looks through its queue for expired messages no more often than this, in milliseconds. */
const SWEEP_INTERVAL = 1000

export class SharedSubscription {
  private readonly members: Array<Subscription> = []
  private readonly balancer: LoadBalancer
  private readonly waiting: Fifo<GroupMessage> = new Fifo()
  /** Left unacknowledged by members that are gone. They go before those that wait, but never block them. */
  private readonly returned: Fifo<GroupMessage> = new Fifo()
  private count: number = 0
  private bytes: number = 0
  private sweptAt: number = -Infinity
  private orphanTimer: Timer | undefined

  /** `lastMember` stands in for the members while there are none: the group takes only what that one could read. */
  constructor(readonly filter: string, public lastMember: Subscriber, private readonly context: GroupContext) {
    this.balancer = new LoadBalancer(this.members, context.limits.maxDeliveries)
  }

  private get hasBacklog(): boolean {
    return this.waiting.size > 0 || this.returned.size > 0
  }

  /** Removes and returns the messages that are assigned to no member. */
  takeBacklog(): ReadonlyArray<GroupMessage> {
    return [...this.returned.clear(), ...this.waiting.clear()]
  }

  /** Returns the reason code for the publisher. */
  offer(message: PublishedMessage): number {
    if (this.members.length === 0) {
      if (!this.lastMember.mayRead(message)) return ReasonCode.NoMatchingSubscribers
    } else if (!this.members.some((member) => member.mayTake(message))) {
      const isTooLarge = this.members.some((member) => member.mayRead(message))
      return isTooLarge ? ReasonCode.ImplementationSpecificError : ReasonCode.NoMatchingSubscribers
    } else if (message.qos === 0) {
      this.balancer.leastBusy(message, 0, false)!.send(message)
      return ReasonCode.Success
    }
    if (this.isFull(message) && (!this.sweep() || this.isFull(message))) return ReasonCode.QuotaExceeded

    message.detach()
    const entry = { message, group: this, deliveries: 0, assignee: undefined, isOpenStream: false, isCounted: false }
    this.account(message, 1)
    const next = message.isDeclined ? this.balancer.afterDecline(message) : undefined
    if (next !== undefined) {
      this.assign(entry, next)
    } else if (this.waiting.size > 0 || !this.tryAssign(entry)) {
      // While other messages wait, no member has room, and each already knows of the backlog.
      if (this.waiting.size === 0) this.announceBacklog()
      this.waiting.push(entry)
    }
    return ReasonCode.Success
  }

  /** Stops counting a message against the group's limits. */
  release({ message }: GroupMessage): void {
    this.account(message, -1)
  }

  join(subscription: Subscription): void {
    this.orphanTimer?.cancel()
    this.orphanTimer = undefined
    this.members.push(subscription)
    subscription.group = this
    // The new member did not receive the earlier cancellations.
    const isCancelled = (message: PublishedMessage): boolean => this.context.isCancelled(message)
    for (const queue of [this.returned, this.waiting]) this.prune(queue, isCancelled)
    if (this.members.length === 1) {
      // QoS 0 waited only because there was nobody, and must not now wait for a window.
      for (const entry of this.waiting.clear()) {
        if (entry.message.qos === 1) this.waiting.push(entry)
        else this.forceAssign(entry, subscription)
      }
    }
    this.dispatch()
  }

  /** For UNSUBSCRIBE. The last member to leave is sent the whole backlog. */
  leave(subscription: Subscription): void {
    this.remove(subscription)
    if (this.members.length > 0) return this.dispatch()
    this.context.onEnded(this)
    for (const entry of this.takeBacklog()) this.forceAssign(entry, subscription)
  }

  /** For a connection that has ended. `requeue` and `recover` are called next. */
  remove(subscription: Subscription): void {
    const index = this.members.indexOf(subscription)
    this.members.splice(index, 1)
    this.balancer.onRemoved(index)
    subscription.group = undefined
    this.lastMember = subscription
  }

  /** The entries may come from an earlier group of the same name. */
  requeue(entries: ReadonlyArray<GroupMessage>): void {
    const unsent: Array<GroupMessage> = []
    for (const entry of entries) {
      entry.group.release(entry)
      entry.group = this
      entry.assignee = undefined
      this.account(entry.message, 1)
      if (entry.isOpenStream || this.context.isCancelled(entry.message)) this.release(entry)
      else if (entry.deliveries >= this.context.limits.maxDeliveries) this.drop(entry, "redelivered")
      else if (entry.deliveries > 0) this.returned.push(entry)
      else unsent.push(entry)
    }
    if (unsent.length > 0) for (const entry of [...unsent, ...this.waiting.clear()]) this.waiting.push(entry)
  }

  /** Carries on after a connection has ended. Where a member has died, the others may have died with it. */
  recover(wasClean: boolean, wasMember: boolean): void {
    if (!wasClean && wasMember && this.returned.size > 0) for (const { queue } of this.members) queue.liveness.suspect()
    if (this.members.length > 0) return this.dispatch()
    if (this.orphanTimer !== undefined) return
    const { limits, timers } = this.context
    if ((wasClean && !this.hasBacklog) || limits.orphanTimeout === 0) this.abandon()
    else this.orphanTimer = timers.after(limits.orphanTimeout, () => this.abandon())
  }

  /**
   * Gives the next message to a member that has just found room. No other has any, so there is no need to search.
   * Returns whether a backlog is left.
   */
  serve(member: Subscription): boolean {
    const entry = this.returned.size === 0 ? this.first(this.waiting) : undefined
    if (entry !== undefined && member.mayTake(entry.message)) this.assign(this.waiting.shift()!, member)
    else this.dispatch()
    return this.hasBacklog
  }

  /** Assigns every message that a member has room for. */
  dispatch(): void {
    for (const queue of [this.returned, this.waiting]) {
      for (let next = this.first(queue); next && this.tryAssign(next); next = this.first(queue)) queue.shift()
    }
    if (this.hasBacklog) this.announceBacklog()
  }

  /** Has each member pull from the backlog when it has room. */
  private announceBacklog(): void {
    for (const member of this.members) member.queue.pullFrom(member)
  }

  /** The first entry of a queue that has not expired. */
  private first(queue: Fifo<GroupMessage>): GroupMessage | undefined {
    while (queue.peek()?.message.isExpired) this.release(queue.shift()!)
    return queue.peek()
  }

  /** Returns false where the message has to wait. */
  private tryAssign(entry: GroupMessage): boolean {
    const ready = this.balancer.leastBusy(entry.message, entry.deliveries, true)
    if (ready !== undefined) {
      this.assign(entry, ready)
      return true
    }
    if (this.members.every((member) => member.mayTake(entry.message))) return false
    // Only some members may take it. It waits in the queue of one of those, so that it does not hold up the others.
    const busy = this.balancer.leastBusy(entry.message, entry.deliveries, false)
    if (busy === undefined) this.drop(entry, "unserved")
    else this.assign(entry, busy)
    return true
  }

  private assign(entry: GroupMessage, member: Subscription): void {
    if (member.qosFor(entry.message) === 1) {
      entry.assignee = member
      member.send(entry.message, entry)
    } else {
      this.release(entry)
      member.send(entry.message)
    }
  }

  /** Moves a message to a member's own queue, whether or not the member has room. */
  private forceAssign(entry: GroupMessage, member: Subscription): void {
    if (!entry.message.isExpired && member.mayTake(entry.message)) this.assign(entry, member)
    else this.drop(entry, "unserved")
  }

  private drop(entry: GroupMessage, reason: DropReason): void {
    this.release(entry)
    if (!entry.message.isExpired) this.context.onDropped(this, entry, reason)
  }

  private abandon(): void {
    this.context.onEnded(this)
    for (const entry of this.takeBacklog()) this.drop(entry, "unserved")
  }

  private account({ cost }: PublishedMessage, change: 1 | -1): void {
    this.count += change
    this.bytes += change * cost
    this.context.sharedBytes += change * cost
  }

  private isFull({ cost }: PublishedMessage): boolean {
    const { limits, sharedBytes } = this.context
    return this.count >= limits.maxQueuedMessages || this.bytes + cost > limits.maxQueuedBytes
      || sharedBytes + cost > limits.maxTotalQueuedBytes
  }

  /** Removes expired messages. Returns false, and does nothing, where the last sweep was too recent. */
  private sweep(): boolean {
    const now = this.context.timers.now()
    if (now - this.sweptAt < SWEEP_INTERVAL) return false
    this.sweptAt = now
    this.prune(this.waiting, (message) => message.isExpired)
    return true
  }

  private prune(queue: Fifo<GroupMessage>, isUnwanted: (message: PublishedMessage) => boolean): void {
    for (const entry of queue.clear()) {
      if (isUnwanted(entry.message)) this.release(entry)
      else queue.push(entry)
    }
  }
}

import { Fifo } from "../internal/Fifo.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { ResolvedLimits } from "./Limits.js"
import { mayTake, LoadBalancer } from "./LoadBalancer.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import { Mark } from "./RpcProperties.js"
import type { Subscription } from "./Subscription.js"

/** A message that a group answers for, from its arrival until a member acknowledges it. */
export interface GroupMessage {
  readonly message: PublishedMessage
  group: SharedSubscription
  deliveries: number
  /** The member that was last given it. */
  holder: Subscription | undefined
  /** A stream that has started is broken for its reader when its holder dies, so no other member gets it. */
  isOpenStream: boolean
  /** Whether a stopping worker has counted it as given up, and then left it unacknowledged. */
  isCounted: boolean
}

export type DropReason = "unserved" | "redelivered"

/** What a group needs of the router. */
export interface GroupContext {
  readonly limits: ResolvedLimits
  readonly timers: Timers
  /** The memory that all groups hold. */
  sharedBytes: number
  isCancelled(message: PublishedMessage): boolean
  onDropped(entry: GroupMessage, reason: DropReason): void
  onEnded(group: SharedSubscription): void
}

/** A full group looks through its queue for expired messages no more often than this, in milliseconds. */
const SWEEP_INTERVAL = 1000

/**
 * Copying a message out of the chunk that it was read in is spared while the groups hold less than this: at most 200
 * messages then keep a chunk alive each, which is 13 MiB.
 */
const UNDETACHED_BYTES = 128 * 1024
const LARGEST_CHUNK = 64 * 1024

/** A shared subscription: one queue, from which each message goes to the member with the least to do. */
export class SharedSubscription {
  private readonly members: LoadBalancer
  private readonly waiting: Fifo<GroupMessage> = new Fifo()
  /** Returned by dead members. They go before those that wait, but never hold them up. */
  private readonly returned: Fifo<GroupMessage> = new Fifo()
  private count: number = 0
  private bytes: number = 0
  private sweptAt: number = -Infinity
  private orphanTimer: Timer | undefined

  /** `lastMember` stands in for the members while there are none: the group takes only what that one could read. */
  constructor(readonly filter: string, public lastMember: Subscription, private readonly context: GroupContext) {
    this.members = new LoadBalancer(this, context.limits.maxDeliveries)
  }

  get hasBacklog(): boolean {
    return this.waiting.size > 0 || this.returned.size > 0
  }

  /** The jobs that no member has. */
  get backlog(): ReadonlyArray<GroupMessage> {
    return [...this.returned.toArray(), ...this.waiting.toArray()]
  }

  /** Returns the reason code for the publisher. */
  offer(message: PublishedMessage): number {
    if (this.members.size === 0) {
      if (!this.lastMember.mayRead(message)) return ReasonCode.NoMatchingSubscribers
    } else if (!this.members.someMayTake(message)) {
      const isTooLarge = this.members.someMayRead(message)
      return isTooLarge ? ReasonCode.ImplementationSpecificError : ReasonCode.NoMatchingSubscribers
    } else if (message.qos === 0) {
      this.members.leastBusy(message, 0, false)!.send(message)
      return ReasonCode.Success
    }
    if (this.isFull(message) && (!this.sweep() || this.isFull(message))) return ReasonCode.QuotaExceeded

    if (this.context.sharedBytes > UNDETACHED_BYTES || message.chunkSize > LARGEST_CHUNK) message.detach()
    const entry: GroupMessage = { message, group: this, deliveries: 0, holder: undefined, isOpenStream: false, isCounted: false }
    this.count++
    this.bytes += message.cost
    this.context.sharedBytes += message.cost
    const next = (message.marks & Mark.declined) === 0 ? undefined : this.members.afterDecline(message)
    if (next !== undefined) {
      this.assign(entry, next)
    } else if (this.waiting.size > 0) {
      // While others wait, no member has room, and each will pull when it has.
      this.waiting.push(entry)
    } else if (!this.tryAssign(entry)) {
      this.waiting.push(entry)
      this.members.announceBacklog()
    }
    return ReasonCode.Success
  }

  /** Ends the group's charge of a job. */
  release({ message }: GroupMessage): void {
    this.count--
    this.bytes -= message.cost
    this.context.sharedBytes -= message.cost
  }

  join(subscription: Subscription): void {
    this.orphanTimer?.cancel()
    this.orphanTimer = undefined
    this.members.add(subscription)
    // The new member has not heard the cancellations so far.
    for (const queue of [this.returned, this.waiting]) this.prune(queue, (message) => this.context.isCancelled(message))
    if (this.members.size === 1) {
      // QoS 0 waited only because there was nobody, and must not now wait for a window.
      for (const entry of this.waiting.clear()) {
        if (entry.message.qos === 1) this.waiting.push(entry)
        else this.forceAssign(entry, subscription)
      }
    }
    this.dispatch()
  }

  /** By UNSUBSCRIBE. The last member takes the backlog with it. */
  leave(subscription: Subscription): void {
    this.remove(subscription)
    if (this.members.size > 0) return this.dispatch()
    this.context.onEnded(this)
    for (const entry of [...this.returned.clear(), ...this.waiting.clear()]) this.forceAssign(entry, subscription)
  }

  /** When a connection ends. `takeBack` and `recover` follow. */
  remove(subscription: Subscription): void {
    this.members.remove(subscription)
    this.lastMember = subscription
  }

  /** The jobs may come from an earlier group of the same name. */
  requeue(entries: ReadonlyArray<GroupMessage>): void {
    const unsent: Array<GroupMessage> = []
    for (const entry of entries) {
      entry.group.count--
      entry.group.bytes -= entry.message.cost
      entry.group = this
      entry.holder = undefined
      this.count++
      this.bytes += entry.message.cost
      if (entry.isOpenStream || this.context.isCancelled(entry.message)) this.release(entry)
      else if (entry.deliveries >= this.context.limits.maxDeliveries) this.drop(entry, "redelivered")
      else if (entry.deliveries > 0) this.returned.push(entry)
      else unsent.push(entry)
    }
    if (unsent.length > 0) for (const entry of [...unsent, ...this.waiting.clear()]) this.waiting.push(entry)
  }

  /** Carries on after a connection has ended. Where a member has died, the others may have died with it. */
  recover(wasClean: boolean, wasMember: boolean): void {
    if (!wasClean && wasMember && this.returned.size > 0) this.members.suspectAll()
    if (this.members.size > 0) return this.dispatch()
    if (this.orphanTimer !== undefined) return
    const { limits, timers } = this.context
    if ((wasClean && !this.hasBacklog) || limits.orphanTimeout === 0) this.abandon()
    else this.orphanTimer = timers.after(limits.orphanTimeout, () => this.abandon())
  }

  /** Gives the next message to a member that has just found room. No other has any, so there is no need to search. */
  serve(member: Subscription): void {
    const entry = this.returned.size === 0 ? this.first(this.waiting) : undefined
    if (entry !== undefined && mayTake(member, entry.message)) this.assign(this.waiting.shift()!, member)
    else this.dispatch()
  }

  /** Hands out all that can go now. */
  dispatch(): void {
    for (const queue of [this.returned, this.waiting]) {
      for (let entry = this.first(queue); entry !== undefined && this.tryAssign(entry); entry = this.first(queue)) queue.shift()
    }
    if (this.hasBacklog) this.members.announceBacklog()
  }

  /** The first job of a queue that has not expired. */
  private first(queue: Fifo<GroupMessage>): GroupMessage | undefined {
    while (queue.peek()?.message.isExpired) this.release(queue.shift()!)
    return queue.peek()
  }

  /** Returns false where the job has to wait. */
  private tryAssign(entry: GroupMessage): boolean {
    const ready = this.members.leastBusy(entry.message, entry.deliveries, true)
    if (ready !== undefined) {
      this.assign(entry, ready)
      return true
    }
    if (this.members.allMayTake(entry.message)) return false
    // Only some may have it. It waits in the queue of one of those, so that it does not hold up the others.
    const busy = this.members.leastBusy(entry.message, entry.deliveries, false)
    if (busy === undefined) this.drop(entry, "unserved")
    else this.assign(entry, busy)
    return true
  }

  private assign(entry: GroupMessage, member: Subscription): void {
    if (member.qosFor(entry.message) === 1) {
      entry.holder = member
      member.send(entry.message, entry)
    } else {
      this.release(entry)
      member.send(entry.message)
    }
  }

  /** Moves a job to a member's own queue, whether or not the member has room. */
  private forceAssign(entry: GroupMessage, member: Subscription): void {
    if (!entry.message.isExpired && mayTake(member, entry.message)) this.assign(entry, member)
    else this.drop(entry, "unserved")
  }

  private drop(entry: GroupMessage, reason: DropReason): void {
    this.release(entry)
    if (!entry.message.isExpired) this.context.onDropped(entry, reason)
  }

  private abandon(): void {
    this.context.onEnded(this)
    for (const entry of [...this.returned.clear(), ...this.waiting.clear()]) this.drop(entry, "unserved")
  }

  private isFull({ cost }: PublishedMessage): boolean {
    const { limits, sharedBytes } = this.context
    return this.count >= limits.maxQueuedMessages || this.bytes + cost > limits.maxQueuedBytes
      || sharedBytes + cost > limits.maxTotalQueuedBytes
  }

  /** Returns whether it looked. */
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

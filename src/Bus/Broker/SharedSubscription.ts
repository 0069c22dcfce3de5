import { Fifo } from "../internal/Fifo.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { Resolved } from "./Limits.js"
import { mayTake, Members } from "./MemberSelection.js"
import type { Message } from "./PublishedMessage.js"
import { Mark } from "./RpcProperties.js"
import type { Subscription } from "./Subscription.js"

/** A message that a group answers for, from its arrival until a member acknowledges it. */
export interface Job {
  readonly message: Message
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
export interface Host {
  readonly limits: Resolved
  readonly timers: Timers
  /** The memory that all groups hold. */
  sharedBytes: number
  isCancelled(message: Message): boolean
  onDropped(job: Job, reason: DropReason): void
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
  private readonly members: Members
  private readonly waiting: Fifo<Job> = new Fifo()
  /** Returned by dead members. They go before those that wait, but never hold them up. */
  private readonly returned: Fifo<Job> = new Fifo()
  private count: number = 0
  private bytes: number = 0
  private sweptAt: number = -Infinity
  private orphanTimer: Timer | undefined

  /** `lastMember` stands in for the members while there are none: the group takes only what that one could read. */
  constructor(readonly filter: string, public lastMember: Subscription, private readonly host: Host) {
    this.members = new Members(this, host.limits.maxDeliveries)
  }

  get hasBacklog(): boolean {
    return this.waiting.size > 0 || this.returned.size > 0
  }

  /** The jobs that no member has. */
  get backlog(): ReadonlyArray<Job> {
    return [...this.returned.toArray(), ...this.waiting.toArray()]
  }

  /** Returns the reason code for the publisher. */
  offer(message: Message): number {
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

    if (this.host.sharedBytes > UNDETACHED_BYTES || message.chunkSize > LARGEST_CHUNK) message.detach()
    const job: Job = { message, group: this, deliveries: 0, holder: undefined, isOpenStream: false, isCounted: false }
    this.count++
    this.bytes += message.cost
    this.host.sharedBytes += message.cost
    const next = (message.marks & Mark.declined) === 0 ? undefined : this.members.afterDecline(message)
    if (next !== undefined) {
      this.give(job, next)
    } else if (this.waiting.size > 0) {
      // While others wait, no member has room, and each will pull when it has.
      this.waiting.push(job)
    } else if (!this.place(job)) {
      this.waiting.push(job)
      this.members.listAll()
    }
    return ReasonCode.Success
  }

  /** Ends the group's charge of a job. */
  release({ message }: Job): void {
    this.count--
    this.bytes -= message.cost
    this.host.sharedBytes -= message.cost
  }

  join(subscription: Subscription): void {
    this.orphanTimer?.cancel()
    this.orphanTimer = undefined
    this.members.add(subscription)
    // The new member has not heard the cancellations so far.
    for (const queue of [this.returned, this.waiting]) this.prune(queue, (message) => this.host.isCancelled(message))
    if (this.members.size === 1) {
      // QoS 0 waited only because there was nobody, and must not now wait for a window.
      for (const job of this.waiting.clear()) {
        if (job.message.qos === 1) this.waiting.push(job)
        else this.force(job, subscription)
      }
    }
    this.dispatch()
  }

  /** By UNSUBSCRIBE. The last member takes the backlog with it. */
  leave(subscription: Subscription): void {
    this.remove(subscription)
    if (this.members.size > 0) return this.dispatch()
    this.host.onEnded(this)
    for (const job of [...this.returned.clear(), ...this.waiting.clear()]) this.force(job, subscription)
  }

  /** When a connection ends. `takeBack` and `recover` follow. */
  remove(subscription: Subscription): void {
    this.members.remove(subscription)
    this.lastMember = subscription
  }

  /** The jobs may come from an earlier group of the same name. */
  takeBack(jobs: ReadonlyArray<Job>): void {
    const unsent: Array<Job> = []
    for (const job of jobs) {
      job.group.count--
      job.group.bytes -= job.message.cost
      job.group = this
      job.holder = undefined
      this.count++
      this.bytes += job.message.cost
      if (job.isOpenStream || this.host.isCancelled(job.message)) this.release(job)
      else if (job.deliveries >= this.host.limits.maxDeliveries) this.drop(job, "redelivered")
      else if (job.deliveries > 0) this.returned.push(job)
      else unsent.push(job)
    }
    if (unsent.length > 0) for (const job of [...unsent, ...this.waiting.clear()]) this.waiting.push(job)
  }

  /** Carries on after a connection has ended. Where a member has died, the others may have died with it. */
  recover(wasClean: boolean, wasMember: boolean): void {
    if (!wasClean && wasMember && this.returned.size > 0) this.members.doubtAll()
    if (this.members.size > 0) return this.dispatch()
    if (this.orphanTimer !== undefined) return
    const { limits, timers } = this.host
    if ((wasClean && !this.hasBacklog) || limits.orphanTimeout === 0) this.abandon()
    else this.orphanTimer = timers.after(limits.orphanTimeout, () => this.abandon())
  }

  /** Gives the next message to a member that has just found room. No other has any, so there is no need to search. */
  serve(member: Subscription): void {
    const job = this.returned.size === 0 ? this.first(this.waiting) : undefined
    if (job !== undefined && mayTake(member, job.message)) this.give(this.waiting.shift()!, member)
    else this.dispatch()
  }

  /** Hands out all that can go now. */
  dispatch(): void {
    for (const queue of [this.returned, this.waiting]) {
      for (let job = this.first(queue); job !== undefined && this.place(job); job = this.first(queue)) queue.shift()
    }
    if (this.hasBacklog) this.members.listAll()
  }

  /** The first job of a queue that has not expired. */
  private first(queue: Fifo<Job>): Job | undefined {
    while (queue.peek()?.message.isExpired) this.release(queue.shift()!)
    return queue.peek()
  }

  /** Returns false where the job has to wait. */
  private place(job: Job): boolean {
    const ready = this.members.leastBusy(job.message, job.deliveries, true)
    if (ready !== undefined) {
      this.give(job, ready)
      return true
    }
    if (this.members.allMayTake(job.message)) return false
    // Only some may have it. It waits in the queue of one of those, so that it does not hold up the others.
    const busy = this.members.leastBusy(job.message, job.deliveries, false)
    if (busy === undefined) this.drop(job, "unserved")
    else this.give(job, busy)
    return true
  }

  private give(job: Job, member: Subscription): void {
    if (member.qosFor(job.message) === 1) {
      job.holder = member
      member.send(job.message, job)
    } else {
      this.release(job)
      member.send(job.message)
    }
  }

  /** Moves a job to a member's own queue, whether or not the member has room. */
  private force(job: Job, member: Subscription): void {
    if (!job.message.isExpired && mayTake(member, job.message)) this.give(job, member)
    else this.drop(job, "unserved")
  }

  private drop(job: Job, reason: DropReason): void {
    this.release(job)
    if (!job.message.isExpired) this.host.onDropped(job, reason)
  }

  private abandon(): void {
    this.host.onEnded(this)
    for (const job of [...this.returned.clear(), ...this.waiting.clear()]) this.drop(job, "unserved")
  }

  private isFull({ cost }: Message): boolean {
    const { limits, sharedBytes } = this.host
    return this.count >= limits.maxQueuedMessages || this.bytes + cost > limits.maxQueuedBytes
      || sharedBytes + cost > limits.maxTotalQueuedBytes
  }

  /** Returns whether it looked. */
  private sweep(): boolean {
    const now = this.host.timers.now()
    if (now - this.sweptAt < SWEEP_INTERVAL) return false
    this.sweptAt = now
    this.prune(this.waiting, (message) => message.isExpired)
    return true
  }

  private prune(queue: Fifo<Job>, isUnwanted: (message: Message) => boolean): void {
    for (const job of queue.clear()) {
      if (isUnwanted(job.message)) this.release(job)
      else queue.push(job)
    }
  }
}

/** Holds all subscriptions and retained messages, and passes each published message to those that match it. */
import { BoundedMap } from "../internal/BoundedMap.js"
import * as DroppedRequests from "../internal/DroppedRequests.js"
import type { Timers } from "../internal/Timers.js"
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import { type BrokerLog, describeClient, quoteTopic } from "./BrokerLog.js"
import type { GroupMessage, Subscriber } from "./GroupMessage.js"
import type { ResolvedLimits } from "./Limits.js"
import { PublishedMessage } from "./PublishedMessage.js"
import { RetainedMessages } from "./RetainedMessages.js"
import * as RpcProperties from "./RpcProperties.js"
import { type DropReason, type GroupContext, SharedSubscription } from "./SharedSubscription.js"
import type { Subscription } from "./Subscription.js"
import { type Levels, TopicTrie } from "./TopicTrie.js"

/** Cancellations are remembered for the workers that join later: up to this many, and for this long or more. */
const MAX_CANCELLED = 50_000
const CANCELLED_MILLIS = 60_000

type Target = Subscription | SharedSubscription

const isShared = (filter: string): boolean => filter.startsWith("$share/")

export class TopicDispatch implements GroupContext {
  sharedBytes: number = 0
  private readonly targets: TopicTrie<Set<Target>> = new TopicTrie()
  private readonly groups: Map<string, SharedSubscription> = new Map()
  private readonly retained: RetainedMessages
  private readonly cancelled: BoundedMap<string | undefined, true> = new BoundedMap(MAX_CANCELLED, CANCELLED_MILLIS)

  constructor(readonly limits: ResolvedLimits, readonly timers: Timers, private readonly log: BrokerLog) {
    this.retained = new RetainedMessages(limits, timers)
  }

  /** Returns the reason code for PUBACK. */
  publish(message: PublishedMessage): number {
    if (!message.sender.mayWrite(message.levels)) {
      this.report(message, "refused", "not authorized")
      return ReasonCode.NotAuthorized
    }
    return this.route(message)
  }

  private route(message: PublishedMessage): number {
    if (message.retain && !this.retained.store(message)) {
      this.report(message, message.qos === 1 ? "refused" : "did not retain", "the store of retained messages is full")
      if (message.qos === 1) return ReasonCode.QuotaExceeded
      // The publisher cannot be told, so the old value is deleted rather than served as the latest.
      this.retained.delete(message.levels)
    }

    const cancelled = this.sharedBytes === 0 ? undefined : RpcProperties.keyOfCancellation(message)
    if (cancelled !== undefined) this.cancelled.set(cancelled, true, this.timers.now())

    let isTaken = false
    let refusal: number | undefined
    // Copied first, since a delivery may end a connection and its subscriptions.
    const matched: Array<Subscription | SharedSubscription> = []
    for (const targets of this.targets.matching(message.levels)) for (const target of targets) matched.push(target)
    for (const target of matched) {
      const code = target instanceof SharedSubscription ? this.offer(target, message) : this.deliver(target, message)
      if (code === ReasonCode.Success) isTaken = true
      else if (code !== ReasonCode.NoMatchingSubscribers) refusal = code
    }
    return refusal ?? (isTaken ? ReasonCode.Success : ReasonCode.NoMatchingSubscribers)
  }

  subscribe(filter: string, subscription: Subscription): void {
    if (isShared(filter)) this.groupOf(filter, subscription).join(subscription)
    else this.add(subscription.levels, subscription)
  }

  /** After a SUBSCRIBE has replaced the options of a subscription. */
  refresh(filter: string): void {
    this.groups.get(filter)?.dispatch()
  }

  sendRetained(filter: string, subscription: Subscription): void {
    if (isShared(filter)) return
    for (const message of this.retained.matchedBy(subscription.levels)) this.deliver(subscription, message, true)
  }

  unsubscribe(filter: string, subscription: Subscription): void {
    if (isShared(filter)) this.groups.get(filter)!.leave(subscription)
    else this.delete(subscription.levels, subscription)
  }

  /** Removes a client that has gone, and requeues the group messages that it did not acknowledge. */
  disconnect(
    subscriptions: ReadonlyMap<string, Subscription>,
    entries: ReadonlyArray<GroupMessage>,
    wasClean: boolean
  ): void {
    const affected = new Map<SharedSubscription, Array<GroupMessage>>()
    for (const [filter, subscription] of subscriptions) {
      const group = this.groups.get(filter)
      if (group === undefined) {
        this.delete(subscription.levels, subscription)
      } else {
        group.remove(subscription)
        affected.set(group, [])
      }
    }
    for (const entry of entries) {
      const group = this.groupOf(entry.group.filter, entry.assignee!)
      if (!affected.has(group)) affected.set(group, [])
      affected.get(group)!.push(entry)
    }
    for (const [group, returned] of affected) {
      group.requeue(returned)
      group.recover(wasClean, subscriptions.has(group.filter))
    }
  }

  onEnded(group: SharedSubscription): void {
    this.groups.delete(group.filter)
    this.delete(group.lastMember.levels, group)
  }

  onDropped(group: SharedSubscription, entry: GroupMessage, reason: DropReason): void {
    const { message } = entry
    this.log.warn("dropped messages", () => {
      const why = reason === "unserved"
        ? "no member was left to take it"
        : `it was delivered ${this.limits.maxDeliveries} times and never acknowledged`
      const name = quoteTopic(group.filter, group.lastMember.client)
      return `${name} dropped a message to ${quoteTopic(message.topic, message.sender)}: ${why}`
    })
    if (reason === "unserved" && this.isUnreported(entry)) DroppedRequests.add(1)
    const packet = RpcProperties.dropNotice(message, reason)
    if (packet === undefined) return
    const notice = new PublishedMessage(packet, message.sender, this.timers)
    // A frontend's client may not write even its own private topic, which no other client can read.
    if (notice.owner === message.sender.clientId) this.route(notice)
    else this.publish(notice)
  }

  isCancelled(message: PublishedMessage): boolean {
    return !this.cancelled.isEmpty && this.cancelled.get(RpcProperties.keyOfCall(message)) === true
  }

  /** Counts and logs the requests that are lost because the broker stops. `unsent` were in the queues of members. */
  shutDown(unsent: ReadonlyArray<GroupMessage>): void {
    const entries = [...unsent, ...[...this.groups.values()].flatMap((group) => group.takeBacklog())]
    const count = entries.filter((entry) => this.isUnreported(entry)).length
    DroppedRequests.add(count)
    if (count > 0) this.log.warn("lost requests", () => `stopped, and gave up the requests that waited: ${count}`)
  }

  private isUnreported({ isCounted, message }: GroupMessage): boolean {
    return !isCounted && RpcProperties.isOpenRequest(message) && !this.isCancelled(message)
  }

  private deliver(subscription: Subscription, message: PublishedMessage, retain?: boolean): number {
    if (!subscription.mayRead(message)) return ReasonCode.NoMatchingSubscribers
    if (subscription.fits(message)) subscription.send(message, undefined, retain)
    else this.report(message, "skipped", `it is over the packet limit of ${describeClient(subscription.client)}`)
    return ReasonCode.Success
  }

  private offer(group: SharedSubscription, message: PublishedMessage): number {
    const code = group.offer(message)
    if (code === ReasonCode.QuotaExceeded) this.report(message, "refused", "its shared group is full")
    else if (code >= 0x80) this.report(message, "refused", "it is over the packet limit of every member of its group")
    return code
  }

  private report({ sender, topic }: PublishedMessage, action: string, why: string): void {
    this.log.warn(
      "refused messages",
      () => `${action} a message from ${describeClient(sender)} to ${quoteTopic(topic, sender)}: ${why}`
    )
  }

  private groupOf(filter: string, member: Subscriber): SharedSubscription {
    let group = this.groups.get(filter)
    if (group === undefined) {
      this.groups.set(filter, group = new SharedSubscription(filter, member, this))
      this.add(member.levels, group)
    }
    return group
  }

  private add(filter: Levels, target: Target): void {
    const targets = this.targets.get(filter)
    if (targets === undefined) this.targets.set(filter, new Set([target]))
    else targets.add(target)
  }

  private delete(filter: Levels, target: Target): void {
    const targets = this.targets.get(filter)
    if (targets?.delete(target) && targets.size === 0) this.targets.delete(filter)
  }
}

/** One client's subscriptions: handles its SUBSCRIBE and UNSUBSCRIBE, within its ACL and its limit. */
import { describeReason, ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import { filterProblem, parseFilter } from "../Mqtt/Packet/Topic.js"
import { type BrokerLog, describeClient, quoteTopic } from "./BrokerLog.js"
import * as ControlPackets from "./ControlPackets.js"
import type { DeliveryQueue } from "./DeliveryQueue.js"
import { DisconnectError } from "./DisconnectError.js"
import type { GroupMessage } from "./GroupMessage.js"
import { Subscription, type SubscriptionOptions } from "./Subscription.js"
import type { Principal } from "./TopicAcl.js"
import type { TopicDispatch } from "./TopicDispatch.js"
import type { Levels } from "./TopicTrie.js"

/** A long or deep filter counts as several subscriptions, so that their number bounds their memory. */
const weightOf = (filter: string, levels: Levels): number =>
  Math.ceil(Math.max(filter.length / 512, levels.length / 16))

export class ClientSubscriptions {
  private readonly subscriptions: Map<string, Subscription> = new Map()
  private weight: number = 0

  constructor(
    readonly client: Principal,
    private readonly queue: DeliveryQueue,
    private readonly topics: TopicDispatch,
    private readonly log: BrokerLog
  ) {}

  subscribe({ messageId = 0, properties, subscriptions }: ControlPackets.Subscribe): void {
    if (subscriptions.some(({ nl, topic }) => nl && parseFilter(topic).group !== undefined)) {
      throw new DisconnectError("ProtocolError", "a shared subscription cannot have No Local")
    }
    const { client } = this
    const afterSuback: Array<() => void> = []
    const granted = subscriptions.map(({ nl = false, qos, rap = false, rh, topic: filter }) => {
      const id = properties?.subscriptionIdentifier ?? 0
      const options: SubscriptionOptions = { qos: qos === 0 ? 0 : 1, id, noLocal: nl, retainAsPublished: rap }
      const existing = this.subscriptions.get(filter)
      const subscription = existing ?? this.create(filter, options)
      if (typeof subscription === "number") {
        this.log.warn("refused subscriptions", () =>
          `refused ${describeClient(client)} the filter ${quoteTopic(filter, client)}: ${describeReason(subscription)}`)
        return subscription
      }
      subscription.options = options
      afterSuback.push(() => {
        if (existing === undefined) this.topics.subscribe(filter, subscription)
        else this.topics.refresh(filter)
        if (rh === 0 || (rh === 1 && existing === undefined)) this.topics.sendRetained(filter, subscription)
      })
      return options.qos
    })
    this.queue.reply(ControlPackets.encode({ cmd: "suback", messageId, granted }))
    for (const step of afterSuback) step()
  }

  unsubscribe({ messageId = 0, unsubscriptions }: ControlPackets.Unsubscribe): void {
    const granted = unsubscriptions.map((filter) => {
      const subscription = this.subscriptions.get(filter)
      if (subscription === undefined) return ReasonCode.NoSubscriptionExisted
      this.subscriptions.delete(filter)
      this.weight -= weightOf(filter, subscription.levels)
      this.topics.unsubscribe(filter, subscription)
      return ReasonCode.Success
    })
    this.queue.reply(ControlPackets.encode({ cmd: "unsuback", messageId, granted }))
  }

  end(unfinished: ReadonlyArray<GroupMessage>, wasClean: boolean): void {
    this.topics.disconnect(this.subscriptions, unfinished, wasClean)
    this.subscriptions.clear()
  }

  /** A new subscription, or the reason code that refuses it. */
  private create(filter: string, options: SubscriptionOptions): Subscription | number {
    const levels = parseFilter(filter).pattern.split("/")
    if (filterProblem(filter) !== undefined) return ReasonCode.TopicFilterInvalid
    if (!this.client.mayReadSome(levels)) return ReasonCode.NotAuthorized
    const weight = this.weight + weightOf(filter, levels)
    if (weight > this.topics.limits.maxSubscriptions) return ReasonCode.QuotaExceeded
    const subscription = new Subscription(this.client, this.queue, levels, options)
    this.subscriptions.set(filter, subscription)
    this.weight = weight
    return subscription
  }
}

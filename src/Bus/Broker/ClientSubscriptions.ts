import { describeReason, ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import { filterProblem, parseFilter } from "../Mqtt/Packet/Topic.js"
import { describeClient, type BrokerLog, quoteTopic } from "./BrokerLog.js"
import * as ControlPackets from "./ControlPackets.js"
import type { Outbox } from "./DeliveryQueue.js"
import { Violation } from "./ProtocolViolation.js"
import type { Job } from "./SharedSubscription.js"
import { type Options, Subscription } from "./Subscription.js"
import type { Principal } from "./TopicAcl.js"
import type { Router } from "./TopicDispatch.js"
import type { Levels } from "./TopicTrie.js"

/** A long or deep filter counts as several subscriptions, so that their number bounds their memory. */
const weightOf = (filter: string, levels: Levels): number =>
  Math.ceil(Math.max(filter.length / 512, levels.length / 16))

/** A connected client's subscriptions. It ends with the connection. */
export class Session {
  private readonly subscriptions: Map<string, Subscription> = new Map()
  private weight: number = 0

  constructor(
    readonly client: Principal,
    private readonly outbox: Outbox,
    private readonly router: Router,
    private readonly journal: BrokerLog
  ) {}

  subscribe({ messageId = 0, properties, subscriptions }: ControlPackets.Subscribe): void {
    if (subscriptions.some(({ nl, topic }) => nl && parseFilter(topic).group !== undefined)) {
      throw new Violation(ReasonCode.ProtocolError, "a shared subscription cannot have No Local")
    }
    const afterSuback: Array<() => void> = []
    const granted = subscriptions.map(({ nl = false, qos, rap = false, rh, topic: filter }) => {
      const id = properties?.subscriptionIdentifier ?? 0
      const options: Options = { qos: qos === 0 ? 0 : 1, id, noLocal: nl, retainAsPublished: rap }
      const existing = this.subscriptions.get(filter)
      const subscription = existing ?? this.admit(filter, options)
      if (typeof subscription === "number") {
        this.report(filter, subscription)
        return subscription
      }
      subscription.options = options
      afterSuback.push(() => {
        if (existing === undefined) this.router.subscribe(filter, subscription)
        else this.router.refresh(filter)
        if (rh === 0 || (rh === 1 && existing === undefined)) this.router.sendRetained(filter, subscription)
      })
      return options.qos
    })
    this.outbox.reply(ControlPackets.encode({ cmd: "suback", messageId, granted }))
    for (const step of afterSuback) step()
  }

  unsubscribe({ messageId = 0, unsubscriptions }: ControlPackets.Unsubscribe): void {
    const granted = unsubscriptions.map((filter) => {
      const subscription = this.subscriptions.get(filter)
      if (subscription === undefined) return ReasonCode.NoSubscriptionExisted
      this.subscriptions.delete(filter)
      this.weight -= weightOf(filter, subscription.levels)
      this.router.unsubscribe(filter, subscription)
      return ReasonCode.Success
    })
    this.outbox.reply(ControlPackets.encode({ cmd: "unsuback", messageId, granted }))
  }

  end(unfinished: ReadonlyArray<Job>, wasClean: boolean): void {
    this.router.disconnect(this.subscriptions, unfinished, wasClean)
    this.subscriptions.clear()
  }

  private report(filter: string, reasonCode: number): void {
    const { client } = this
    this.journal.warn("refused subscriptions", () =>
      `refused ${describeClient(client)} the filter ${quoteTopic(filter, client)}: ${describeReason(reasonCode)}`)
  }

  /** A new subscription, or the reason code that refuses it. */
  private admit(filter: string, options: Options): Subscription | number {
    const levels = parseFilter(filter).pattern.split("/")
    if (filterProblem(filter) !== undefined) return ReasonCode.TopicFilterInvalid
    if (!this.client.mayReadSome(levels)) return ReasonCode.NotAuthorized
    const weight = this.weight + weightOf(filter, levels)
    if (weight > this.router.limits.maxSubscriptions) return ReasonCode.QuotaExceeded
    const subscription = new Subscription(this.client, this.outbox, levels, options)
    this.subscriptions.set(filter, subscription)
    this.weight = weight
    return subscription
  }
}

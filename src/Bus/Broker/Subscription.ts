import type { DeliveryQueue } from "./DeliveryQueue.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import type { GroupMessage } from "./SharedSubscription.js"
import type { Principal } from "./TopicAcl.js"
import type { Levels } from "./TopicTrie.js"

export interface SubscriptionOptions {
  readonly qos: 0 | 1
  /** 0 for none. */
  readonly id: number
  readonly noLocal: boolean
  readonly retainAsPublished: boolean
}

/** One client's subscription to one filter, shared or not. */
export class Subscription {
  /** Whether the filter reaches past the client's ACL, so that each message needs a check. */
  private readonly isScreened: boolean

  /** `levels` are those of the filter without its share name. */
  constructor(readonly client: Principal, readonly queue: DeliveryQueue, readonly levels: Levels, public options: SubscriptionOptions) {
    this.isScreened = !client.mayReadAll(levels)
  }

  mayRead(message: PublishedMessage): boolean {
    if (message.owner !== undefined && message.owner !== this.client.clientId) return false
    if (this.options.noLocal && message.sender.clientId === this.client.clientId) return false
    return !this.isScreened || this.client.mayReadAll(message.levels)
  }

  /** Whether the message is within the client's Maximum Packet Size. */
  fits(message: PublishedMessage): boolean {
    const { maxPacketSize } = this.queue
    return maxPacketSize === Infinity || message.size(this.qosFor(message), this.options.id) <= maxPacketSize
  }

  qosFor(message: PublishedMessage): 0 | 1 {
    return message.qos === 0 ? 0 : this.options.qos
  }

  send(message: PublishedMessage, entry?: GroupMessage, retain: boolean = message.retain && this.options.retainAsPublished): void {
    this.queue.send({ message, qos: this.qosFor(message), retain, subscriptionId: this.options.id, entry, order: 0 })
  }
}

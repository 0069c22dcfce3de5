/** One client's subscription to one filter, shared or not. */
import type { DeliveryQueue, GroupBacklog } from "./DeliveryQueue.js"
import type { GroupMessage } from "./GroupMessage.js"
import type { PublishedMessage } from "./PublishedMessage.js"
import type { Principal } from "./TopicAcl.js"
import type { Levels } from "./TopicTrie.js"

export interface SubscriptionOptions {
  readonly qos: 0 | 1
  /** 0 for none. */
  readonly id: number
  readonly noLocal: boolean
  readonly retainAsPublished: boolean
}

export class Subscription implements GroupBacklog {
  /** The shared subscription that it is a member of, if any. */
  group: { serve(member: Subscription): boolean } | undefined
  isRegistered: boolean = false

  /** `levels` are those of the filter without its share name. */
  constructor(
    readonly client: Principal,
    readonly queue: DeliveryQueue,
    readonly levels: Levels,
    public options: SubscriptionOptions
  ) {}

  pull(): boolean {
    return this.group?.serve(this) ?? false
  }

  mayRead(message: PublishedMessage): boolean {
    if (message.owner !== undefined && message.owner !== this.client.clientId) return false
    if (this.options.noLocal && message.sender.clientId === this.client.clientId) return false
    return this.client.mayReadAll(message.levels)
  }

  mayTake(message: PublishedMessage): boolean {
    return this.mayRead(message) && this.fits(message)
  }

  /** Whether the message is within the client's Maximum Packet Size. */
  fits(message: PublishedMessage): boolean {
    return message.size(this.qosFor(message), this.options.id) <= this.queue.maxPacketSize
  }

  qosFor(message: PublishedMessage): 0 | 1 {
    return message.qos === 0 ? 0 : this.options.qos
  }

  /** `isRetained` is for a message from the store of retained ones. */
  send(message: PublishedMessage, entry?: GroupMessage, isRetained: boolean = false): void {
    const retain = isRetained || (message.retain && this.options.retainAsPublished)
    this.queue.send({ message, qos: this.qosFor(message), retain, subscriptionId: this.options.id, entry, order: 0 })
  }
}

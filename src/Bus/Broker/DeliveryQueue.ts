/** Everything that goes to one client: its waiting messages, its Receive Maximum window, and its batched writes. */
import { Fifo } from "../internal/Fifo.js"
import { InFlightMap } from "../internal/InFlightMap.js"
import { pubackSize, writePuback } from "../Mqtt/Packet/Publish.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"
import { WriteBatcher } from "../Mqtt/Socket/WriteBatcher.js"
import type { ClientLiveness } from "./ClientLiveness.js"
import type { GroupMessage } from "./GroupMessage.js"
import type { ResolvedLimits } from "./Limits.js"
import type { DeliveryOptions, PublishedMessage } from "./PublishedMessage.js"
import { keyOfCall, keyOfFrame } from "./RpcProperties.js"

export interface Delivery extends DeliveryOptions {
  readonly message: PublishedMessage
  /** Present where a shared group wants the message back if it is never acknowledged. */
  readonly entry: GroupMessage | undefined
  /** Its place among the waiting deliveries of both QoS levels. */
  order: number
}

/** A shared group's backlog, as one member sees it. */
export interface GroupBacklog {
  /** Whether the member's queue already pulls from it. */
  isRegistered: boolean
  /** Sends the member's queue a message, if it can. Returns whether there is more. */
  pull(): boolean
}

/** Half of the identifiers stay free, so that the next free one is never far. */
const LARGEST_WINDOW = 0x8000

/** From this size a payload is written as it is, so that its subscribers share one copy. */
const LARGE_PAYLOAD = 64 * 1024

/** Replies cannot wait in a queue, so this bounds those made while the client reads nothing. */
const MAX_UNREAD_REPLIES = 16 * 1024 * 1024
const REPLY_OVERHEAD = 64

/** The memory in all clients' queues. A message that waits for many of them counts once. */
export class QueueMemory {
  bytes: number = 0
  readonly queues: Set<DeliveryQueue> = new Set()

  /** The slowest client is the one with the most bytes waiting. */
  disconnectSlowest(): void {
    let worst: DeliveryQueue | undefined
    for (const queue of this.queues) if (queue.queuedBytes > (worst?.queuedBytes ?? 0)) worst = queue
    worst?.overflow()
  }
}

export class DeliveryQueue {
  /** Messages that are queued or unacknowledged. A field, because a group reads it of all its members. */
  load: number = 0
  queuedBytes: number = 0
  /** The client's Maximum Packet Size. */
  maxPacketSize: number = Infinity
  /** How many unacknowledged messages are redeliveries, and how many of those are on their last allowed delivery. */
  retries: number = 0
  lastTries: number = 0

  private readonly batch: WriteBatcher
  /** QoS 0 waits only for the socket, and QoS 1 also for the window. */
  private readonly waiting: readonly [Fifo<Delivery>, Fifo<Delivery>] = [new Fifo(), new Fifo()]
  /** Null for a message that is not from a shared group. */
  private unacknowledged: InFlightMap<number, GroupMessage | null> = new InFlightMap()
  /** The unacknowledged streams that have had no frame yet, by their keys. */
  private readonly unopenedStreams: Map<string | undefined, GroupMessage> = new Map()
  private readonly backlogs: Fifo<GroupBacklog> = new Fifo()
  private window: number = LARGEST_WINDOW
  private queuedCount: number = 0
  private unreadReplies: number = 0
  private lastPacketId: number = 0
  private lastOrder: number = 0
  private isOpen: boolean = true

  /** `onOverflow` runs in a later turn, so that sending never changes the subscriptions that are being walked. */
  constructor(
    private readonly socket: Socket,
    private readonly limits: ResolvedLimits,
    private readonly memory: QueueMemory,
    readonly liveness: ClientLiveness,
    private readonly onOverflow: () => void
  ) {
    this.batch = new WriteBatcher(socket, () => this.sendPending())
    memory.queues.add(this)
  }

  /** Whether a QoS 1 message would leave at once. */
  get hasRoom(): boolean {
    return this.unacknowledged.size < this.window && this.isClear(1)
  }

  setReceiveMaximum(receiveMaximum: number): void {
    this.window = Math.min(receiveMaximum, LARGEST_WINDOW)
  }

  /** Sends any packet but a PUBLISH, ahead of the messages that wait. */
  reply(packet: Uint8Array): void {
    this.batch.push(packet)
    this.countReply(packet.length)
  }

  sendPuback(packetId: number, reasonCode: number): void {
    const size = pubackSize(reasonCode)
    writePuback(this.batch.reserve(size), packetId, reasonCode)
    this.countReply(size)
  }

  send(delivery: Delivery): void {
    if (delivery.qos === 0 ? this.isClear(0) : this.hasRoom) this.transmit(delivery)
    else this.enqueue(delivery)
  }

  onPuback(packetId: number): void {
    const entry = this.unacknowledged.get(packetId)
    if (entry === undefined) return
    this.unacknowledged.delete(packetId)
    this.load--
    if (entry !== null) {
      this.countTry(entry, -1)
      if (entry.message.isStream) this.unopenedStreams.delete(keyOfCall(entry.message))
      entry.group.release(entry)
    }
    this.sendPending()
  }

  /** The client has published the first frame of a stream. */
  onFirstFrame(frame: PublishedMessage): void {
    const key = keyOfFrame(frame)
    const entry = key === undefined ? undefined : this.unopenedStreams.get(key)
    if (entry !== undefined) entry.isOpenStream = true
    this.unopenedStreams.delete(key)
  }

  /** Pulls from `backlog` whenever there is room, until it is empty. */
  pullFrom(backlog: GroupBacklog): void {
    if (backlog.isRegistered) return
    backlog.isRegistered = true
    this.backlogs.push(backlog)
  }

  /** Sends what there is room for: the messages that wait here first, then those of the client's groups in turn. */
  sendPending(): void {
    if (!this.isOpen || this.batch.isCongested) return
    this.unreadReplies = 0
    for (let next = this.nextQueued(); next !== undefined; next = this.nextQueued()) {
      this.load--
      this.uncount(next)
      if (!next.message.isExpired) this.transmit(next)
      else next.entry?.group.release(next.entry)
    }
    for (let emptyPulls = 0; emptyPulls < this.backlogs.size && this.hasRoom;) {
      const backlog = this.backlogs.shift()!
      const load = this.load
      const hasMore = backlog.pull()
      backlog.isRegistered = false
      if (!hasMore) continue
      this.pullFrom(backlog)
      emptyPulls = this.load === load ? emptyPulls + 1 : 0
    }
  }

  overflow(): void {
    if (!this.isOpen) return
    this.stop()
    this.socket.defer(this.onOverflow)
  }

  /** Writes what is batched, and returns the groups' messages that were never acknowledged, oldest first. */
  close(): { readonly sent: ReadonlyArray<GroupMessage>, readonly unsent: ReadonlyArray<GroupMessage> } {
    this.stop()
    this.batch.flush()
    const sent = this.unacknowledged.values().filter((entry) => entry !== null)
    this.unacknowledged = new InFlightMap()
    this.unopenedStreams.clear()
    this.backlogs.clear()
    return { sent, unsent: this.waiting[1].clear().flatMap(({ entry }) => entry ?? []) }
  }

  /** Frees the waiting messages at once, but for those of shared groups, which `close` returns. */
  private stop(): void {
    this.isOpen = false
    this.memory.queues.delete(this)
    for (const queue of this.waiting) {
      for (const delivery of queue.clear()) {
        if (delivery.entry === undefined) this.uncount(delivery)
        else queue.push(delivery)
      }
    }
  }

  private countReply(size: number): void {
    if (this.batch.isCongested && (this.unreadReplies += size + REPLY_OVERHEAD) > MAX_UNREAD_REPLIES) this.overflow()
  }

  private isClear(qos: 0 | 1): boolean {
    return this.isOpen && this.waiting[0].size === 0 && this.waiting[qos].size === 0 && !this.batch.isCongested
  }

  private nextQueued(): Delivery | undefined {
    const qos0 = this.waiting[0].peek()
    const qos1 = this.unacknowledged.size < this.window ? this.waiting[1].peek() : undefined
    const first = qos1 === undefined || (qos0 !== undefined && qos0.order < qos1.order) ? qos0 : qos1
    return first === undefined || this.batch.isCongested ? undefined : this.waiting[first.qos].shift()
  }

  private enqueue(delivery: Delivery): void {
    const { entry, message } = delivery
    if (entry === undefined && !this.isOpen) return
    delivery.order = ++this.lastOrder
    this.waiting[delivery.qos].push(delivery)
    this.load++
    // A group's messages count against the group.
    if (entry !== undefined) return
    message.detach()
    this.queuedCount++
    this.queuedBytes += message.cost
    if (message.queueCount++ === 0) this.memory.bytes += message.cost
    const { maxQueuedBytes, maxQueuedMessages, maxTotalQueuedBytes } = this.limits
    if (this.queuedCount > maxQueuedMessages || this.queuedBytes > maxQueuedBytes) this.overflow()
    else if (this.memory.bytes > maxTotalQueuedBytes) this.memory.disconnectSlowest()
  }

  private uncount({ entry, message }: Delivery): void {
    if (entry !== undefined) return
    this.queuedCount--
    this.queuedBytes -= message.cost
    if (--message.queueCount === 0) this.memory.bytes -= message.cost
  }

  private transmit(delivery: Delivery): void {
    const { entry, message } = delivery
    if (delivery.qos === 1) {
      do this.lastPacketId = this.lastPacketId % 0xffff + 1
      while (this.unacknowledged.has(this.lastPacketId))
      this.unacknowledged.set(this.lastPacketId, entry ?? null)
      this.load++
    }
    if (entry !== undefined) {
      entry.deliveries++
      this.countTry(entry, 1)
      if (message.isStream) this.unopenedStreams.set(keyOfCall(message), entry)
    }
    const isSmall = message.payloadSize < LARGE_PAYLOAD
    message.writeTo(this.batch, delivery, this.lastPacketId, isSmall)
    if (isSmall) return
    this.batch.flush()
    this.socket.write(message.payload)
  }

  private countTry(entry: GroupMessage, change: 1 | -1): void {
    if (entry.deliveries > 1) this.retries += change
    if (entry.deliveries > 1 && entry.deliveries === this.limits.maxDeliveries) this.lastTries += change
  }
}

import { Fifo } from "../internal/Fifo.js"
import { IdMap } from "../internal/IdMap.js"
import { pubackSize, writePuback } from "../Mqtt/Packet/Publish.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"
import { WriteBatcher } from "../Mqtt/Socket/WriteBatcher.js"
import type { Liveness } from "./ClientLiveness.js"
import type { Resolved } from "./Limits.js"
import type { Form, Message } from "./PublishedMessage.js"
import { keyOfCall, keyOfFrame, Mark } from "./RpcProperties.js"
import type { Job } from "./SharedSubscription.js"

export interface Delivery extends Form {
  readonly message: Message
  /** Present where a shared group wants the message back if it is never acknowledged. */
  readonly job: Job | undefined
  /** Its place among the waiting deliveries of both QoS levels. */
  order: number
}

/** A shared group's backlog, as one member sees it. */
export interface Feed {
  /** Whether it is in the outbox's round. */
  isListed: boolean
  readonly hasBacklog: boolean
  /** Sends the outbox something, if it can. */
  pull(): void
}

/** Half of the identifiers stay free, so that the next free one is never far. */
const LARGEST_WINDOW = 0x8000

/** From this size a payload is written as it is, so that its subscribers share one copy. */
const LARGE_PAYLOAD = 64 * 1024

/** Replies cannot wait in a queue, so this bounds those made while the client reads nothing. */
const MAX_UNREAD_REPLIES = 16 * 1024 * 1024
const REPLY_OVERHEAD = 64

/** The memory in all clients' queues. A message that waits for many of them counts once. */
export class Budget {
  bytes: number = 0
  readonly outboxes: Set<Outbox> = new Set()

  /** Gives up on whoever is furthest behind. */
  shed(): void {
    let worst: Outbox | undefined
    for (const outbox of this.outboxes) if (outbox.queuedBytes > (worst?.queuedBytes ?? 0)) worst = outbox
    worst?.overflow()
  }
}

/** All that goes to one client: its queues, its Receive Maximum window, and one write a turn. */
export class Outbox {
  /** Messages that are queued or unacknowledged. A field, because a group reads it of all its members. */
  load: number = 0
  queuedBytes: number = 0
  /** The client's Maximum Packet Size. */
  maxPacketSize: number = Infinity
  /** Unacknowledged messages that another member had before, and those of them that will get no further try. */
  retries: number = 0
  lastTries: number = 0

  private readonly batch: WriteBatcher
  /** QoS 0 waits only for the socket, and QoS 1 also for the window. */
  private readonly queues: readonly [Fifo<Delivery>, Fifo<Delivery>] = [new Fifo(), new Fifo()]
  /** Null for a message that is the client's own. */
  private unacknowledged: IdMap<Job | null> = new IdMap()
  /** The unacknowledged streams that have had no frame yet, by their keys. */
  private readonly unopenedStreams: Map<string | undefined, Job> = new Map()
  private readonly feeds: Fifo<Feed> = new Fifo()
  private window: number = LARGEST_WINDOW
  private queuedCount: number = 0
  private unreadReplies: number = 0
  private lastPacketId: number = 0
  private lastOrder: number = 0
  private isOpen: boolean = true

  /** `onOverflow` runs in a later turn, so that sending never changes the subscriptions that are being walked. */
  constructor(
    private readonly socket: Socket,
    private readonly limits: Resolved,
    private readonly budget: Budget,
    readonly liveness: Liveness,
    private readonly onOverflow: () => void
  ) {
    this.batch = new WriteBatcher(socket, () => this.pump())
    budget.outboxes.add(this)
  }

  /** Whether a QoS 1 message would leave at once. */
  get hasRoom(): boolean {
    return this.unacknowledged.size < this.window && this.isClear(1)
  }

  setReceiveMaximum(receiveMaximum: number): void {
    this.window = Math.min(receiveMaximum, LARGEST_WINDOW)
  }

  /** Any packet but a PUBLISH. It passes the queues. */
  reply(packet: Uint8Array): void {
    this.batch.push(packet)
    this.countReply(packet.length)
  }

  confirm(packetId: number, reasonCode: number): void {
    const size = pubackSize(reasonCode)
    writePuback(this.batch.reserve(size), packetId, reasonCode)
    this.countReply(size)
  }

  send(delivery: Delivery): void {
    if (delivery.qos === 0 ? this.isClear(0) : this.hasRoom) this.transmit(delivery)
    else this.enqueue(delivery)
  }

  acknowledge(packetId: number): void {
    const job = this.unacknowledged.get(packetId)
    if (job === undefined) return
    this.unacknowledged.delete(packetId)
    this.load--
    if (job !== null) {
      this.countTry(job, -1)
      if ((job.message.marks & Mark.stream) !== 0) this.unopenedStreams.delete(keyOfCall(job.message))
      job.group.release(job)
    }
    this.pump()
  }

  /** The client has published the first frame of a stream. */
  onFirstFrame(frame: Message): void {
    const key = keyOfFrame(frame)
    const job = key === undefined ? undefined : this.unopenedStreams.get(key)
    if (job !== undefined) job.isOpenStream = true
    this.unopenedStreams.delete(key)
  }

  /** Has `feed` pulled whenever there is room, for as long as it has a backlog. */
  list(feed: Feed): void {
    if (feed.isListed) return
    feed.isListed = true
    this.feeds.push(feed)
  }

  /** Sends what has become able to go: the client's own queues first, then its groups in turn. */
  pump(): void {
    if (!this.isOpen || this.batch.isCongested) return
    this.unreadReplies = 0
    for (let next = this.nextQueued(); next !== undefined; next = this.nextQueued()) {
      this.load--
      this.uncount(next)
      if (!next.message.isExpired) this.transmit(next)
      else next.job?.group.release(next.job)
    }
    for (let fruitless = 0; fruitless < this.feeds.size && this.hasRoom;) {
      const feed = this.feeds.shift()!
      const load = this.load
      feed.pull()
      feed.isListed = false
      if (!feed.hasBacklog) continue
      this.list(feed)
      fruitless = this.load === load ? fruitless + 1 : 0
    }
  }

  overflow(): void {
    if (!this.isOpen) return
    this.stop()
    this.socket.defer(this.onOverflow)
  }

  /** Writes what is batched, and returns the groups' messages that were never acknowledged, oldest first. */
  close(): { readonly sent: ReadonlyArray<Job>, readonly unsent: ReadonlyArray<Job> } {
    this.stop()
    this.batch.flush()
    const sent = this.unacknowledged.values().filter((job) => job !== null)
    this.unacknowledged = new IdMap()
    this.unopenedStreams.clear()
    this.feeds.clear()
    return { sent, unsent: this.queues[1].clear().flatMap(({ job }) => job ?? []) }
  }

  /** Frees the client's own messages at once. Those of groups stay for `close`. */
  private stop(): void {
    this.isOpen = false
    this.budget.outboxes.delete(this)
    for (const queue of this.queues) {
      for (const delivery of queue.clear()) {
        if (delivery.job === undefined) this.uncount(delivery)
        else queue.push(delivery)
      }
    }
  }

  private countReply(size: number): void {
    if (this.batch.isCongested && (this.unreadReplies += size + REPLY_OVERHEAD) > MAX_UNREAD_REPLIES) this.overflow()
  }

  private isClear(qos: 0 | 1): boolean {
    return this.isOpen && this.queues[0].size === 0 && this.queues[qos].size === 0 && !this.batch.isCongested
  }

  private nextQueued(): Delivery | undefined {
    const loose = this.queues[0].peek()
    const acked = this.unacknowledged.size < this.window ? this.queues[1].peek() : undefined
    const first = acked === undefined || (loose !== undefined && loose.order < acked.order) ? loose : acked
    return first === undefined || this.batch.isCongested ? undefined : this.queues[first.qos].shift()
  }

  private enqueue(delivery: Delivery): void {
    const { job, message } = delivery
    if (job === undefined && !this.isOpen) return
    delivery.order = ++this.lastOrder
    this.queues[delivery.qos].push(delivery)
    this.load++
    // A group's messages count against the group.
    if (job !== undefined) return
    message.detach()
    this.queuedCount++
    this.queuedBytes += message.cost
    if (message.holders++ === 0) this.budget.bytes += message.cost
    const { maxQueuedBytes, maxQueuedMessages, maxTotalQueuedBytes } = this.limits
    if (this.queuedCount > maxQueuedMessages || this.queuedBytes > maxQueuedBytes) this.overflow()
    else if (this.budget.bytes > maxTotalQueuedBytes) this.budget.shed()
  }

  private uncount({ job, message }: Delivery): void {
    if (job !== undefined) return
    this.queuedCount--
    this.queuedBytes -= message.cost
    if (--message.holders === 0) this.budget.bytes -= message.cost
  }

  private transmit(delivery: Delivery): void {
    const { job, message } = delivery
    if (delivery.qos === 1) {
      do this.lastPacketId = this.lastPacketId % 0xffff + 1
      while (this.unacknowledged.has(this.lastPacketId))
      this.unacknowledged.add(this.lastPacketId, job ?? null)
      this.load++
    }
    if (job !== undefined) {
      job.deliveries++
      this.countTry(job, 1)
      if ((message.marks & Mark.stream) !== 0) this.unopenedStreams.set(keyOfCall(message), job)
    }
    const isSmall = message.payloadSize < LARGE_PAYLOAD
    message.writeTo(this.batch, delivery, this.lastPacketId, isSmall)
    if (isSmall) return
    this.batch.flush()
    this.socket.write(message.payload)
  }

  private countTry(job: Job, change: 1 | -1): void {
    if (job.deliveries > 1) this.retries += change
    if (job.deliveries > 1 && job.deliveries === this.limits.maxDeliveries) this.lastTries += change
  }
}

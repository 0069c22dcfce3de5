/** Messages on their way out: waiting for a connection or for room in the broker's window, then for their PUBACK. */
import { BusError, closed, invalid } from "../BusError.js"
import { MAX_MESSAGE_SIZE, type PendingSend, type SendResult } from "../Driver.js"
import { InFlightMap } from "../internal/InFlightMap.js"
import { LinkedQueue, type QueueNode } from "../internal/LinkedQueue.js"
import { quote, textProblem } from "../internal/SafeText.js"
import { LAST_CONTROL_ID } from "./MqttJsAdapter.js"
import type { Limits, NetworkConnection } from "./NetworkConnection.js"
import * as Packet from "./Packet/Publish.js"
import { describeReason, ReasonCode } from "./Packet/ReasonCode.js"
import * as Topic from "./Packet/Topic.js"

export const MAX_WAITING = 50_000
export const MAX_WAITING_BYTES = 64 * 1024 * 1024

const PUBLISH_IDS = 0xffff - LAST_CONTROL_ID

class Entry implements PendingSend {
  readonly qos: number
  readonly retain: boolean
  readonly expectsReply: boolean
  readonly size: number
  /** Only while it waits. */
  packet: Uint8Array | undefined
  node: QueueNode<Entry> | undefined

  constructor(
    private readonly queue: PublishQueue,
    { message, size }: Packet.PublishEncoder,
    public done: ((result: SendResult) => void) | undefined
  ) {
    this.qos = message.qos
    this.retain = message.retain ?? false
    this.expectsReply = message.responseTopic !== undefined
    this.size = size
  }

  cancel(): boolean {
    this.done = undefined
    return this.node !== undefined && this.queue.remove(this.node)
  }
}

const notSent: PendingSend = { cancel: () => true }

const problemOf = (message: Packet.Publish<unknown>): string | undefined => {
  if ((message.correlationData?.length ?? 0) > 0xffff) return "The correlation data is longer than 65535 bytes"
  const topic = Topic.nameProblem(message.topic)
  if (topic !== undefined) return `The topic ${quote(message.topic)} ${topic}`
  const responseTopic = message.responseTopic === undefined ? undefined : Topic.nameProblem(message.responseTopic)
  if (responseTopic !== undefined) return `The response topic ${responseTopic}`
  const contentType = message.contentType === undefined ? undefined : textProblem(message.contentType)
  if (contentType !== undefined) return `The content type ${contentType}`
  for (const [name, value] of message.userProperties ?? []) {
    const problem = textProblem(name) ?? textProblem(value)
    if (problem !== undefined) return `The user property ${quote(name)} ${problem}`
  }
  return undefined
}

const tooLarge = (size: number, limit: number): BusError =>
  new BusError({ reason: "TooLarge", message: `The message is too large: ${size} bytes, over the limit of ${limit}` })

/** The broker would close the connection over a packet that its CONNACK has ruled out. */
const limitError = (entry: Entry, limits: Limits): BusError | undefined => {
  if (entry.size > limits.packetSize) return tooLarge(entry.size, limits.packetSize)
  const lacking = entry.retain && !limits.retain ? "retained messages" : entry.qos > 0 && !limits.qos1 ? "QoS 1" : ""
  return lacking === "" ? undefined : invalid(`The broker does not offer ${lacking}`)
}

const resultOf = (reasonCode: number): SendResult => {
  if (reasonCode < ReasonCode.UnspecifiedError)
    return reasonCode === ReasonCode.NoMatchingSubscribers ? "no consumers" : "sent"
  const reason = reasonCode === ReasonCode.QuotaExceeded
    ? "Full"
    : reasonCode === ReasonCode.PacketTooLarge
    ? "TooLarge"
    : "Refused"
  return new BusError({ reason, reasonCode, message: `The broker refused the message: ${describeReason(reasonCode)}` })
}

export class PublishQueue {
  private readonly waiting: LinkedQueue<Entry> = new LinkedQueue()
  private waitingBytes: number = 0
  private unconfirmed: InFlightMap<number, Entry> = new InFlightMap()
  private lastId: number = LAST_CONTROL_ID
  private network: NetworkConnection | undefined
  private isClosed: boolean = false
  /** Called whenever nothing is left to send or to be confirmed. */
  onIdle: (() => void) | undefined

  constructor(private readonly busId: string) {}

  /** How many messages have not left yet. */
  get backlog(): number {
    return this.waiting.size
  }

  get isIdle(): boolean {
    return this.waiting.size === 0 && this.unconfirmed.size === 0
  }

  /** `done` is called once, perhaps before this returns: at QoS 0 when the message is written, at QoS 1 on PUBACK. */
  send(message: Packet.Publish<Uint8Array | string>, done?: (result: SendResult) => void): PendingSend {
    const encoder = new Packet.PublishEncoder(message)
    const refusal = this.refusalOf(encoder)
    if (refusal !== undefined) {
      done?.(refusal)
      return notSent
    }
    const entry = new Entry(this, encoder, done)
    if (this.waiting.size === 0 && this.mayTransmit(entry)) {
      this.transmit(entry, encoder)
    } else {
      entry.packet = encoder.encode()
      entry.node = this.waiting.push(entry)
      this.waitingBytes += entry.size
    }
    return entry
  }

  /** Returns whether the confirmed message expects a reply. */
  onPuback({ packetId, reasonCode }: Packet.Puback): boolean {
    const entry = this.unconfirmed.get(packetId)
    if (entry === undefined) return false
    this.unconfirmed.delete(packetId)
    entry.done?.(resultOf(reasonCode))
    this.flush()
    return entry.expectsReply && reasonCode === ReasonCode.Success
  }

  flush(): void {
    for (let next = this.waiting.first; next !== undefined; next = this.waiting.first) {
      if (!this.mayTransmit(next.item)) return
      this.remove(next)
      this.transmit(next.item, undefined)
    }
    if (this.unconfirmed.size === 0) this.onIdle?.()
  }

  attach(network: NetworkConnection): void {
    this.network = network
    this.flush()
  }

  /** Unconfirmed messages are never sent again from here: only their sender knows whether that is safe. */
  detach(reasonCode?: number): void {
    this.network = undefined
    const lost = this.unconfirmed.values()
    this.unconfirmed = new InFlightMap()
    const message = `The connection to bus ${quote(this.busId)} was lost before the broker confirmed the message`
    for (const entry of lost) entry.done?.(new BusError({ reason: "Unconfirmed", reasonCode, message }))
  }

  close(): void {
    this.isClosed = true
    this.detach()
    for (let next = this.waiting.first; next !== undefined; next = this.waiting.first) {
      this.remove(next)
      next.item.done?.(closed(this.busId))
    }
  }

  private refusalOf(encoder: Packet.PublishEncoder): BusError | undefined {
    if (this.isClosed) return closed(this.busId)
    const problem = problemOf(encoder.message)
    if (problem !== undefined) return invalid(problem)
    const limit = this.network?.limits.packetSize ?? MAX_MESSAGE_SIZE
    if (encoder.size > limit) return tooLarge(encoder.size, limit)
    if (this.waiting.size < MAX_WAITING && this.waitingBytes + encoder.size <= MAX_WAITING_BYTES) return undefined
    return new BusError({
      reason: "Full",
      message: `${this.waiting.size} messages (${this.waitingBytes} bytes) already wait for bus ${quote(this.busId)}`
    })
  }

  remove(node: QueueNode<Entry>): boolean {
    if (!this.waiting.remove(node)) return false
    this.waitingBytes -= node.item.size
    return true
  }

  private mayTransmit(entry: Entry): boolean {
    const network = this.network
    if (network === undefined || network.failure !== undefined || network.batcher.isCongested) return false
    return entry.qos === 0 || this.unconfirmed.size < Math.min(network.limits.receiveMaximum, PUBLISH_IDS)
  }

  /** Without `encoder`, the entry has waited, and is encoded. */
  private transmit(entry: Entry, encoder: Packet.PublishEncoder | undefined): void {
    const network = this.network!
    const error = limitError(entry, network.limits)
    if (error !== undefined) return entry.done?.(error)
    const packetId = entry.qos === 0 ? 0 : this.nextId()
    if (encoder !== undefined) {
      encoder.writeTo(network.batcher.reserve(encoder.size), packetId)
    } else {
      if (packetId !== 0) Packet.setPacketId(entry.packet!, packetId)
      network.write(entry.packet!)
      entry.packet = undefined
    }
    if (packetId === 0) entry.done?.("sent")
    else this.unconfirmed.set(packetId, entry)
    network.batcher.count()
  }

  private nextId(): number {
    do {
      this.lastId = this.lastId === 0xffff ? LAST_CONTROL_ID + 1 : this.lastId + 1
    } while (this.unconfirmed.has(this.lastId))
    return this.lastId
  }
}

/** A PUBLISH as the broker holds it: checked once, then forwarded from the publisher's own bytes. */
import { textProblem } from "../internal/SafeText.js"
import type { Timers } from "../internal/Timers.js"
import { Property as UserProperty } from "../internal/WireProperties.js"
import { MalformedPacket, Reader, varIntSize } from "../Mqtt/Packet/DataTypes.js"
import { Property, PUBLISH } from "../Mqtt/Packet/Publish.js"
import { nameProblem } from "../Mqtt/Packet/Topic.js"
import type { WriteBatcher } from "../Mqtt/Socket/WriteBatcher.js"
import { DisconnectError } from "./DisconnectError.js"
import { ownerOf, type Principal } from "./TopicAcl.js"
import type { Levels } from "./TopicTrie.js"

/** Roughly what the objects around a held message take. */
const OVERHEAD = 640

/** A string that a subscriber would refuse must cost the publisher its connection, and not the subscriber. */
const readText = (reader: Reader): string => {
  const text = reader.text()
  const problem = textProblem(text)
  if (problem !== undefined) throw new MalformedPacket(`a string ${problem}`)
  return text
}

const checkTopic = (problem: string | undefined): void => {
  if (problem !== undefined) throw new DisconnectError("TopicNameInvalid", `a topic ${problem}`)
}

/** A Response Topic is only passed on, so its depth is not limited. */
const responseTopicProblem = (topic: string): string | undefined =>
  /^[^+#]+$/.test(topic) ? textProblem(topic) : nameProblem(topic)

/** Sets the message's flags, and returns the offset of the value of Message Expiry Interval, or 0. */
const checkProperties = (reader: Reader, message: PublishedMessage): number => {
  let expiryAt = 0
  let seen = 0
  while (reader.offset < reader.end) {
    const id = reader.byte()
    if (id === Property.user) {
      const name = readText(reader)
      message.isDeclined ||= name === UserProperty.declined
      message.isStream ||= name === UserProperty.stream
      message.isFirstFrame ||= name === UserProperty.worker
      readText(reader)
      continue
    }
    if (id === Property.responseTopic) checkTopic(responseTopicProblem(reader.text()))
    else if (id === Property.expiry) expiryAt = reader.skip(4)
    else if (id === Property.correlationData) reader.skip(reader.uint16())
    else if (id === Property.contentType) readText(reader)
    else if (id === Property.topicAlias) throw new DisconnectError("TopicAliasInvalid", "aliases are not supported")
    else if (id !== Property.payloadFormat) throw new MalformedPacket(`a client's PUBLISH has no property ${id}`)
    else if (reader.byte() > 1) throw new DisconnectError("ProtocolError", "the payload format is neither 0 nor 1")
    if ((seen & (1 << id)) !== 0) throw new DisconnectError("ProtocolError", "a property is repeated")
    seen |= 1 << id
  }
  return expiryAt
}

/** How one subscriber gets a message. */
export interface DeliveryOptions {
  readonly qos: 0 | 1
  readonly retain: boolean
  /** 0 for none. */
  readonly subscriptionId: number
}

export class PublishedMessage {
  readonly topic: string
  readonly levels: Levels
  /** The only client that may read it, where the topic is private. */
  readonly owner: string | undefined
  readonly qos: 0 | 1
  readonly retain: boolean
  readonly packetId: number
  /** The number of clients' queues that hold it. */
  queueCount: number = 0
  /** Whether it is a call that a worker has declined, a call for a stream, or a stream's first frame. */
  isDeclined: boolean = false
  isStream: boolean = false
  isFirstFrame: boolean = false

  private readonly topicAt: number
  private readonly topicEnd: number
  private readonly propertiesAt: number
  private readonly payloadAt: number
  private readonly expiryAt: number
  private readonly expiry: number
  private readonly receivedAt: number

  /** Throws `MalformedPacket` or `DisconnectError`. */
  constructor(public packet: Uint8Array, readonly sender: Principal, private readonly timers: Timers) {
    const flags = packet[0]!
    const qos = (flags >> 1) & 3
    if (qos === 2) throw new DisconnectError("QosNotSupported", "QoS 2 is not supported")
    if (qos !== 0 && qos !== 1) throw new MalformedPacket("QoS is 3")
    if (qos === 0 && (flags & 8) !== 0) throw new MalformedPacket("DUP is set at QoS 0")
    this.qos = qos
    this.retain = (flags & 1) !== 0

    const body = new Reader(packet, 1, packet.length)
    body.varInt()
    this.topicAt = body.offset
    this.topic = body.text()
    this.topicEnd = body.offset
    this.packetId = qos === 0 ? 0 : body.uint16()
    if (qos === 1 && this.packetId === 0) throw new MalformedPacket("the packet identifier is 0")
    this.propertiesAt = body.skip(body.varInt())
    this.payloadAt = body.offset
    this.expiryAt = checkProperties(new Reader(packet, this.propertiesAt, this.payloadAt), this)
    this.expiry = this.expiryAt === 0 ? 0 : new Reader(packet, this.expiryAt, this.payloadAt).uint32()
    this.receivedAt = this.expiryAt === 0 ? 0 : timers.now()

    checkTopic(nameProblem(this.topic))
    this.levels = this.topic.split("/")
    this.owner = ownerOf(this.levels)
  }

  get payloadSize(): number {
    return this.packet.length - this.payloadAt
  }

  get payload(): Uint8Array {
    return this.packet.subarray(this.payloadAt)
  }

  /** The memory that holding it takes. */
  get cost(): number {
    return this.packet.length + this.topic.length + 32 * this.levels.length + OVERHEAD
  }

  /** Milliseconds since it came; 0 for a message that never expires, for which the clock is not read. */
  get age(): number {
    return this.expiryAt === 0 ? 0 : this.timers.now() - this.receivedAt
  }

  /** Milliseconds. */
  get timeLeft(): number {
    return this.expiryAt === 0 ? Infinity : this.expiry * 1000 - this.age
  }

  get isExpired(): boolean {
    return this.timeLeft <= 0
  }

  /** Copies the packet before it is stored. As a view, it would keep alive the whole chunk that it was read in. */
  detach(): void {
    if (this.packet.buffer.byteLength > this.packet.length + OVERHEAD / 4) this.packet = new Uint8Array(this.packet)
  }

  size(qos: 0 | 1, subscriptionId: number): number {
    const remaining = this.remainingSize(qos, this.propertiesSize(subscriptionId))
    return 1 + varIntSize(remaining) + remaining
  }

  /** Adds the packet for one subscriber. Without `withPayload`, the caller sends `payload` after it. */
  writeTo(batch: WriteBatcher, options: DeliveryOptions, packetId: number, withPayload: boolean): void {
    const { qos, retain, subscriptionId } = options
    const { packet } = this
    const properties = this.propertiesSize(subscriptionId)
    const remaining = this.remainingSize(qos, properties)
    const end = withPayload ? packet.length : this.payloadAt
    const writer = batch.reserve(1 + varIntSize(remaining) + remaining - (packet.length - end))
    writer.byte((PUBLISH << 4) | (qos << 1) | (retain ? 1 : 0)).varInt(remaining)
    for (let index = this.topicAt; index < this.topicEnd; index++) writer.byte(packet[index]!)
    if (qos === 1) writer.uint16(packetId)
    writer.varInt(properties)
    if (subscriptionId !== 0) writer.byte(Property.subscriptionId).varInt(subscriptionId)
    const expiryAt = writer.offset + this.expiryAt - this.propertiesAt
    writer.raw(packet.subarray(this.propertiesAt, end), end - this.propertiesAt)
    const waited = Math.floor(this.age / 1000)
    if (waited > 0) writer.setUint32(expiryAt, Math.max(0, this.expiry - waited))
  }

  private propertiesSize(subscriptionId: number): number {
    return this.payloadAt - this.propertiesAt + (subscriptionId === 0 ? 0 : 1 + varIntSize(subscriptionId))
  }

  private remainingSize(qos: 0 | 1, properties: number): number {
    return this.topicEnd - this.topicAt + 2 * qos + varIntSize(properties) + properties + this.payloadSize
  }
}

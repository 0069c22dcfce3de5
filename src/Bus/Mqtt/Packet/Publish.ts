/**
 * PUBLISH and PUBACK, the two packets on the per-message path. The client and the broker both frame them here,
 * and leave every other packet to MQTT.js or `mqtt-packet`.
 */
import type { UserProperties } from "../../Driver.js"
import { MalformedPacket, Reader, sizeOf, varIntSize, Writer } from "./DataTypes.js"

export const PUBLISH = 3
export const PUBACK = 4

/** The largest packet that MQTT can express. */
export const MAX_SIZE = 268_435_460

export interface Publish<Payload = Uint8Array> {
  readonly topic: string
  readonly payload: Payload
  readonly qos: 0 | 1 | 2
  readonly packetId?: number | undefined
  readonly retain?: boolean | undefined
  readonly dup?: boolean | undefined
  readonly payloadFormat?: number | undefined
  /** Seconds. */
  readonly expiry?: number | undefined
  readonly contentType?: string | undefined
  readonly responseTopic?: string | undefined
  readonly correlationData?: Uint8Array | undefined
  readonly topicAlias?: number | undefined
  readonly subscriptionIds?: ReadonlyArray<number> | undefined
  readonly userProperties?: UserProperties | undefined
}

export interface Puback {
  readonly packetId: number
  readonly reasonCode: number
}

export const Property = {
  payloadFormat: 0x01,
  expiry: 0x02,
  contentType: 0x03,
  responseTopic: 0x08,
  correlationData: 0x09,
  subscriptionId: 0x0b,
  topicAlias: 0x23,
  user: 0x26
} as const

export const typeOf = (packet: Uint8Array): number => packet[0]! >> 4

/** A reader placed after the fixed header. */
const bodyOf = (packet: Uint8Array): Reader => {
  const reader = new Reader(packet, 1, packet.length)
  reader.varInt()
  return reader
}

const once = <A>(earlier: A | undefined, value: A): A => {
  if (earlier !== undefined) throw new MalformedPacket("a property is repeated")
  return value
}

/** The payload and the correlation data are views of `packet`. Throws `MalformedPacket`. */
export const decodePublish = (packet: Uint8Array): Publish => {
  const flags = packet[0]!
  const qos = (flags >> 1) & 3
  if (qos !== 0 && qos !== 1 && qos !== 2) throw new MalformedPacket("QoS is 3")
  const body = bodyOf(packet)
  const topic = body.text()
  const packetId = qos === 0 ? undefined : body.uint16()
  if (packetId === 0) throw new MalformedPacket("the packet identifier is 0")

  let payloadFormat: number | undefined, expiry: number | undefined, topicAlias: number | undefined
  let contentType: string | undefined, responseTopic: string | undefined, correlationData: Uint8Array | undefined
  let subscriptionIds: Array<number> | undefined, userProperties: Array<readonly [string, string]> | undefined
  const properties = new Reader(packet, body.skip(body.varInt()), body.offset)
  while (properties.offset < properties.end) {
    const id = properties.byte()
    if (id === Property.user) (userProperties ??= []).push([properties.text(), properties.text()])
    else if (id === Property.responseTopic) responseTopic = once(responseTopic, properties.text())
    else if (id === Property.subscriptionId) (subscriptionIds ??= []).push(properties.varInt())
    else if (id === Property.expiry) expiry = once(expiry, properties.uint32())
    else if (id === Property.correlationData) correlationData = once(correlationData, properties.binary())
    else if (id === Property.contentType) contentType = once(contentType, properties.text())
    else if (id === Property.payloadFormat) payloadFormat = once(payloadFormat, properties.byte())
    else if (id === Property.topicAlias) topicAlias = once(topicAlias, properties.uint16())
    else throw new MalformedPacket(`PUBLISH has no property ${id}`)
  }

  return {
    topic,
    payload: packet.subarray(body.offset),
    qos,
    packetId,
    retain: (flags & 1) !== 0,
    dup: (flags & 8) !== 0,
    payloadFormat,
    expiry,
    contentType,
    responseTopic,
    correlationData,
    topicAlias,
    subscriptionIds,
    userProperties
  }
}

const writeProperties = (writer: Writer, message: Publish<unknown>): void => {
  if (message.payloadFormat !== undefined) writer.byte(Property.payloadFormat).byte(message.payloadFormat)
  if (message.expiry !== undefined) writer.byte(Property.expiry).uint32(message.expiry)
  if (message.contentType !== undefined) writer.byte(Property.contentType).text(message.contentType)
  if (message.responseTopic !== undefined) writer.byte(Property.responseTopic).text(message.responseTopic)
  if (message.correlationData !== undefined) writer.byte(Property.correlationData).binary(message.correlationData)
  if (message.topicAlias !== undefined) writer.byte(Property.topicAlias).uint16(message.topicAlias)
  if (message.subscriptionIds !== undefined) {
    for (const id of message.subscriptionIds) writer.byte(Property.subscriptionId).varInt(id)
  }
  if (message.userProperties !== undefined) {
    for (const property of message.userProperties) writer.byte(Property.user).text(property[0]).text(property[1])
  }
}

const stringSize = (text: string): number => 2 + sizeOf(text)

/** A PUBLISH that has been measured, so that it can be written where there is room for it. */
export class PublishEncoder {
  readonly size: number
  private readonly properties: number
  private readonly payloadSize: number
  private readonly remaining: number

  constructor(readonly message: Publish<Uint8Array | string>) {
    const properties = this.properties = this.measureProperties()
    this.payloadSize = sizeOf(message.payload)
    this.remaining = stringSize(message.topic) + (message.qos === 0 ? 0 : 2) + varIntSize(properties) + properties
      + this.payloadSize
    this.size = 1 + varIntSize(this.remaining) + this.remaining
  }

  /** The caller has checked that each string fits in 65,535 bytes. */
  writeTo(writer: Writer, packetId: number): Writer {
    const { message } = this
    writer
      .byte((PUBLISH << 4) | (message.dup ? 8 : 0) | (message.qos << 1) | (message.retain ? 1 : 0))
      .varInt(this.remaining)
      .text(message.topic)
    if (message.qos !== 0) writer.uint16(packetId)
    writeProperties(writer.varInt(this.properties), message)
    return writer.raw(message.payload, this.payloadSize)
  }

  encode(): Uint8Array {
    return this.writeTo(new Writer(this.size), this.message.packetId ?? 0).target
  }

  private measureProperties(): number {
    const { message } = this
    let size = 0
    if (message.payloadFormat !== undefined) size += 2
    if (message.expiry !== undefined) size += 5
    if (message.contentType !== undefined) size += 1 + stringSize(message.contentType)
    if (message.responseTopic !== undefined) size += 1 + stringSize(message.responseTopic)
    if (message.correlationData !== undefined) size += 3 + message.correlationData.length
    if (message.topicAlias !== undefined) size += 3
    if (message.subscriptionIds !== undefined) for (const id of message.subscriptionIds) size += 1 + varIntSize(id)
    if (message.userProperties !== undefined) {
      for (const property of message.userProperties) size += 1 + stringSize(property[0]) + stringSize(property[1])
    }
    return size
  }
}

export const encodePublish = (message: Publish<Uint8Array | string>): Uint8Array =>
  new PublishEncoder(message).encode()

/** Fills in the identifier of an encoded QoS 1 PUBLISH, which is known only when its turn comes. */
export const setPacketId = (packet: Uint8Array, packetId: number): void => {
  const body = bodyOf(packet)
  body.skip(body.uint16())
  packet[body.offset] = packetId >> 8
  packet[body.offset + 1] = packetId
}

/** Throws `MalformedPacket`. */
export const decodePuback = (packet: Uint8Array): Puback => {
  if (packet[0] !== PUBACK << 4) throw new MalformedPacket("PUBACK has flags set")
  const body = bodyOf(packet)
  return { packetId: body.uint16(), reasonCode: body.offset < body.end ? body.byte() : 0 }
}

export const pubackSize = (reasonCode: number): number => reasonCode === 0 ? 4 : 5

export const writePuback = (writer: Writer, packetId: number, reasonCode: number): Writer => {
  writer.byte(PUBACK << 4).byte(pubackSize(reasonCode) - 2).uint16(packetId)
  return reasonCode === 0 ? writer : writer.byte(reasonCode)
}

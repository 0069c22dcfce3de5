/**
 * PUBLISH and PUBACK, the two packets on the per-message path. The client and the broker both frame them here,
 * and leave every other packet to MQTT.js or `mqtt-packet`.
 */
import { MalformedPacket, Reader, sizeOf, varIntSize, Writer } from "./Cursor.js"

export const PUBLISH = 3
export const PUBACK = 4

/** The largest packet that MQTT can express. */
export const MAX_SIZE = 268_435_460

export type UserProperties = ReadonlyArray<readonly [name: string, value: string]>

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

const propertiesSize = (message: Publish<unknown>): number => {
  let size = 0
  if (message.payloadFormat !== undefined) size += 2
  if (message.expiry !== undefined) size += 5
  if (message.contentType !== undefined) size += 3 + sizeOf(message.contentType)
  if (message.responseTopic !== undefined) size += 3 + sizeOf(message.responseTopic)
  if (message.correlationData !== undefined) size += 3 + message.correlationData.length
  if (message.topicAlias !== undefined) size += 3
  if (message.subscriptionIds !== undefined) for (const id of message.subscriptionIds) size += 1 + varIntSize(id)
  if (message.userProperties !== undefined) {
    for (const [name, value] of message.userProperties) size += 5 + sizeOf(name) + sizeOf(value)
  }
  return size
}

const writeProperties = (writer: Writer, message: Publish<unknown>): void => {
  if (message.payloadFormat !== undefined) writer.byte(Property.payloadFormat).byte(message.payloadFormat)
  if (message.expiry !== undefined) writer.byte(Property.expiry).uint32(message.expiry)
  if (message.contentType !== undefined) writer.byte(Property.contentType).prefixed(message.contentType)
  if (message.responseTopic !== undefined) writer.byte(Property.responseTopic).prefixed(message.responseTopic)
  if (message.correlationData !== undefined) writer.byte(Property.correlationData).prefixed(message.correlationData)
  if (message.topicAlias !== undefined) writer.byte(Property.topicAlias).uint16(message.topicAlias)
  if (message.subscriptionIds !== undefined) {
    for (const id of message.subscriptionIds) writer.byte(Property.subscriptionId).varInt(id)
  }
  if (message.userProperties !== undefined) {
    for (const [name, value] of message.userProperties) writer.byte(Property.user).prefixed(name).prefixed(value)
  }
}

/** The caller has checked that each string fits in 65,535 bytes. */
export const encodePublish = (message: Publish<Uint8Array | string>): Uint8Array => {
  const topicSize = sizeOf(message.topic)
  const payloadSize = sizeOf(message.payload)
  const properties = propertiesSize(message)
  const remaining = 2 + topicSize + (message.qos === 0 ? 0 : 2) + varIntSize(properties) + properties + payloadSize
  const writer = new Writer(1 + varIntSize(remaining) + remaining)
    .byte((PUBLISH << 4) | (message.dup ? 8 : 0) | (message.qos << 1) | (message.retain ? 1 : 0))
    .varInt(remaining)
    .uint16(topicSize)
    .raw(message.topic, topicSize)
  if (message.qos !== 0) writer.uint16(message.packetId ?? 0)
  writeProperties(writer.varInt(properties), message)
  return writer.raw(message.payload, payloadSize).target
}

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

export const encodePuback = (packetId: number, reasonCode: number = 0): Uint8Array =>
  reasonCode === 0
    ? new Writer(4).byte(PUBACK << 4).byte(2).uint16(packetId).target
    : new Writer(5).byte(PUBACK << 4).byte(3).uint16(packetId).byte(reasonCode).target

/**
 * Decodes and encodes every packet but PUBLISH and PUBACK, with `mqtt-packet`. Its parser accepts too much: any
 * property in any packet, repeated properties, truncated fields (as -1, null or false), and strings that are not
 * UTF-8. Those are refused here.
 */
import MqttPacket from "mqtt-packet"
import { textProblem } from "../internal/SafeText.js"
import { MalformedPacket, Reader } from "../Mqtt/Packet/DataTypes.js"
import { encodePublish } from "../Mqtt/Packet/Publish.js"
import { ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import { DisconnectError } from "./DisconnectError.js"

// Otherwise its first write allocates a cache of 65,536 buffers.
MqttPacket.writeToStream.cacheNumbers = false

const VERSION = { protocolVersion: 5 }

export type Connect = MqttPacket.IConnectPacket
type Will = NonNullable<Connect["will"]>
export type Subscribe = MqttPacket.ISubscribePacket
export type Unsubscribe = MqttPacket.IUnsubscribePacket
export type Incoming = Connect | Subscribe | Unsubscribe | MqttPacket.IPingreqPacket | MqttPacket.IDisconnectPacket

const PROPERTIES = {
  connect: [
    "sessionExpiryInterval",
    "receiveMaximum",
    "maximumPacketSize",
    "topicAliasMaximum",
    "requestResponseInformation",
    "requestProblemInformation",
    "authenticationMethod",
    "authenticationData"
  ],
  will: [
    "willDelayInterval",
    "payloadFormatIndicator",
    "messageExpiryInterval",
    "contentType",
    "responseTopic",
    "correlationData"
  ],
  subscribe: ["subscriptionIdentifier"],
  unsubscribe: [],
  disconnect: ["sessionExpiryInterval", "reasonString", "serverReference"]
} satisfies Record<string, Array<string>>

const NEVER_ZERO = ["receiveMaximum", "maximumPacketSize", "subscriptionIdentifier"]

const protocolError = (text: string): DisconnectError => new DisconnectError("ProtocolError", text)

const pairsOf = (properties: MqttPacket.UserProperties = {}): Array<[string, string]> =>
  Object.entries(properties).flatMap(([name, all]) => [all].flat().map((value): [string, string] => [name, value]))

const checkText = (text: unknown, source: Buffer): void => {
  if (typeof text !== "string") throw new MalformedPacket("a string runs past the end of its packet")
  // The parser puts U+FFFD for bytes that are not UTF-8. Only a small packet is searched for a real U+FFFD.
  if (text.includes("\ufffd") && (source.length > 0xffff || !source.includes(text))) {
    throw new MalformedPacket("a string is not UTF-8")
  }
  const problem = textProblem(text)
  if (problem !== undefined) throw new MalformedPacket(`a string ${problem}`)
}

const checkProperties = (
  place: keyof typeof PROPERTIES,
  { userProperties, ...others }: { readonly userProperties?: MqttPacket.UserProperties } = {},
  source: Buffer
): void => {
  for (const text of pairsOf(userProperties).flat()) checkText(text, source)
  const allowed: ReadonlyArray<string> = PROPERTIES[place]
  for (const [name, value] of Object.entries<unknown>(others)) {
    if (!allowed.includes(name)) throw new MalformedPacket(`${place.toUpperCase()} has no property ${name}`)
    if (Array.isArray(value)) throw protocolError(`the property ${name} is repeated`)
    if (value === null || value === -1) throw new MalformedPacket(`the property ${name} is cut short`)
    if (NEVER_ZERO.includes(name) && !value) throw protocolError(`the property ${name} is 0`)
    if (typeof value === "string") checkText(value, source)
  }
}

/** The parser ignores whatever follows the last field. */
const checkConnectEnd = (source: Buffer, { password, username, will }: Connect): void => {
  const reader = new Reader(source, 1, source.length)
  reader.varInt()
  // The protocol's name, its level, the flags and the keep-alive.
  reader.skip(reader.uint16() + 4)
  reader.skip(reader.varInt())
  reader.binary()
  if (will !== undefined) reader.skip(reader.varInt())
  for (const field of [will, will, username, password]) if (field !== undefined) reader.binary()
  if (reader.offset < reader.end) throw new MalformedPacket("CONNECT has bytes past its last field")
}

const parse = (source: Buffer): MqttPacket.Packet => {
  let packet: MqttPacket.Packet | undefined
  try {
    // With no listener for it, the parser's error is thrown.
    MqttPacket.parser(VERSION).on("packet", (parsed) => packet = parsed).parse(source)
  } catch (error) {
    throw new MalformedPacket(error instanceof Error ? error.message : String(error))
  }
  if (packet === undefined) throw new MalformedPacket("the packet is incomplete")
  return packet
}

/** Takes one whole packet. Throws `MalformedPacket` or `DisconnectError`. */
export const decode = (bytes: Uint8Array): Incoming => {
  const source = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
  const packet = parse(source)
  switch (packet.cmd) {
    case "connect":
      checkProperties("connect", packet.properties, source)
      checkProperties("will", packet.will?.properties, source)
      for (const text of [packet.clientId, packet.username ?? "", packet.will?.topic ?? ""]) checkText(text, source)
      if ((packet.will?.qos ?? 0) > 2) throw new MalformedPacket("the will's QoS is 3")
      if (packet.properties?.authenticationData !== undefined && packet.properties.authenticationMethod === undefined) {
        throw protocolError("authentication data has no method")
      }
      checkConnectEnd(source, packet)
      return packet
    case "subscribe":
    case "unsubscribe": {
      checkProperties(packet.cmd, packet.properties, source)
      if ((packet.messageId ?? 0) <= 0) throw new MalformedPacket("the packet identifier is 0 or missing")
      const filters = packet.cmd === "subscribe"
        ? packet.subscriptions.map(({ topic }) => topic)
        : packet.unsubscriptions
      if (filters.length === 0) throw protocolError(`${packet.cmd.toUpperCase()} has no topic filter`)
      for (const filter of filters) checkText(filter, source)
      return packet
    }
    case "disconnect":
      checkProperties("disconnect", packet.properties, source)
      return packet
    case "pingreq":
      if (packet.length !== 0) throw new MalformedPacket("PINGREQ has a body")
      return packet
    default:
      throw protocolError(`${packet.cmd.toUpperCase()} is not expected from a client`)
  }
}

/** The protocol level that a CONNECT asks for, read first because the rest of the packet depends on it. */
export const protocolLevel = (connect: Uint8Array): number => {
  const reader = new Reader(connect, 1, connect.length)
  reader.varInt()
  const name = reader.text()
  const level = reader.byte()
  if (name !== (level % 0x80 === 3 ? "MQIsdp" : "MQTT")) throw new MalformedPacket("the protocol is not MQTT")
  return level
}

/** A will as the PUBLISH that it stands for. */
export const encodeWill = ({ payload, properties = {}, qos = 0, retain, topic }: Will): Uint8Array =>
  encodePublish({
    topic,
    payload,
    qos,
    packetId: 1,
    retain,
    payloadFormat: properties.payloadFormatIndicator ? 1 : undefined,
    expiry: properties.messageExpiryInterval,
    contentType: properties.contentType,
    responseTopic: properties.responseTopic,
    correlationData: properties.correlationData,
    userProperties: pairsOf(properties.userProperties)
  })

export const encode = (packet: MqttPacket.Packet): Uint8Array => MqttPacket.generate(packet, VERSION)

/** CONNACK with "unacceptable protocol version", in the form that MQTT 3.1 and 3.1.1 can read. */
export const encodeMqtt3Refusal = (): Uint8Array =>
  MqttPacket.generate({ cmd: "connack", sessionPresent: false, returnCode: 1 })

/** The last packet of a connection: CONNACK where the client has had none yet. */
export const encodeReason = (isConnected: boolean, { message, reason }: DisconnectError, limit: number): Uint8Array => {
  const reasonCode = ReasonCode[reason]
  const head = isConnected ? { cmd: "disconnect" as const } : { cmd: "connack" as const, sessionPresent: false }
  const explained = encode({ ...head, reasonCode, properties: { reasonString: message } })
  return explained.length <= limit ? explained : encode({ ...head, reasonCode })
}

import fc from "fast-check"
import MqttPacket, { type IPublishPacket, type Packet } from "mqtt-packet"
import { describe, expect, it } from "vitest"
import { MalformedPacket, Reader, varIntSize, Writer } from "../../../src/Bus/Mqtt/Packet/DataTypes.js"
import { PacketFramer } from "../../../src/Bus/Mqtt/Packet/PacketFramer.js"
import * as Wire from "../../../src/Bus/Mqtt/Packet/Publish.js"

const RUNS = { seed: 1, numRuns: 300 }

const generate = (packet: Packet) => MqttPacket.generate(packet, { protocolVersion: 5 })

const parse = (bytes: Uint8Array) => {
  const packets: Array<Packet> = []
  const parser = MqttPacket.parser({ protocolVersion: 5 }).on("packet", (packet) => packets.push(packet))
  expect(parser.parse(Buffer.from(bytes))).toBe(0)
  expect(packets).toHaveLength(1)
  return packets[0]!
}

const maybe = <A>(arbitrary: fc.Arbitrary<A>) => fc.option(arbitrary, { nil: undefined, freq: 3 })
const text = fc.oneof(fc.string({ minLength: 1, maxLength: 80, size: "max" }), fc.fullUnicodeString({ minLength: 1 }))
  .filter((value) => !value.includes("\0"))
const bytes = fc.uint8Array({ maxLength: 20 }).map((array) => Buffer.from(array))
// Around the sizes at which the remaining length takes another byte.
const filler = fc.oneof(fc.nat(140), fc.integer({ min: 16_100, max: 16_400 })).map((size) => Buffer.alloc(size, size))

const publishes: fc.Arbitrary<Wire.Publish<Buffer>> = fc.record({
  topic: text,
  payload: fc.oneof(bytes, filler),
  qos: fc.constantFrom(0, 1, 2),
  packetId: fc.integer({ min: 1, max: 0xffff }),
  retain: fc.boolean(),
  dup: fc.boolean(),
  payloadFormat: maybe(fc.constantFrom(0, 1)),
  expiry: maybe(fc.integer({ min: 0, max: 0xffffffff })),
  contentType: maybe(text),
  responseTopic: maybe(text),
  correlationData: maybe(bytes),
  topicAlias: maybe(fc.integer({ min: 1, max: 0xffff })),
  subscriptionIds: maybe(fc.array(fc.integer({ min: 1, max: 268_435_455 }), { minLength: 1, maxLength: 3 })),
  // mqtt-packet keeps these in an object, so only distinct names that are not numbers keep their order there.
  userProperties: maybe(fc.uniqueArray(
    fc.tuple(text.map((name) => `n${name}`), text),
    { minLength: 1, maxLength: 3, selector: ([name]) => name }
  ))
}).map((message) => ({ ...message, packetId: message.qos === 0 ? undefined : message.packetId }))

const toTheirs = (message: Wire.Publish<Buffer>) => {
  const ids = message.subscriptionIds
  const properties = Object.entries({
    payloadFormatIndicator: message.payloadFormat === undefined ? undefined : message.payloadFormat === 1,
    messageExpiryInterval: message.expiry,
    contentType: message.contentType,
    responseTopic: message.responseTopic,
    correlationData: message.correlationData,
    topicAlias: message.topicAlias,
    subscriptionIdentifier: ids?.length === 1 ? ids[0] : ids,
    userProperties: message.userProperties && Object.fromEntries(message.userProperties)
  }).filter(([, value]) => value !== undefined)
  const { dup, packetId: messageId, payload, qos, retain, topic } = message
  const packet = { cmd: "publish", topic, payload, qos, messageId, dup, retain }
  return {
    ...packet,
    properties: properties.length > 0 ? Object.fromEntries(properties) : undefined
  } as IPublishPacket
}

// Comparing large buffers byte by byte is slow.
const comparable = (message: { payload: Uint8Array | string }) => ({
  ...message,
  payload: Buffer.from(message.payload).toString("hex")
})

describe("PUBLISH and PUBACK", () => {
  it("mqtt-packet reads what we write", () =>
    fc.assert(
      fc.property(publishes, (message) => {
        const { length, ...parsed } = parse(Wire.encodePublish(message))
        expect(comparable(parsed as IPublishPacket)).toEqual(comparable(toTheirs(message)))
      }),
      RUNS
    ))

  it("we read what mqtt-packet writes, from a Buffer and from a plain array", () =>
    fc.assert(
      fc.property(publishes, (message) => {
        const packet = generate(toTheirs(message))
        expect(comparable(Wire.decodePublish(packet))).toEqual(comparable(message))
        expect(Wire.decodePublish(new Uint8Array(packet))).toMatchObject({
          topic: message.topic,
          userProperties: message.userProperties
        })
      }),
      RUNS
    ))

  it("a text payload is written as UTF-8, and the identifier can be set later", () =>
    fc.assert(
      fc.property(publishes, text, fc.integer({ min: 1, max: 0xffff }), (message, payload, messageId) => {
        const packet = Wire.encodePublish({ ...message, qos: 1, payload })
        Wire.setPacketId(packet, messageId)
        expect(parse(packet)).toMatchObject({ messageId, topic: message.topic, payload: Buffer.from(payload) })
      }),
      RUNS
    ))

  it("repeated user properties keep their order", () => {
    const userProperties = [["b", ""], ["1", "x"], ["b", "y"]] as const
    expect(Wire.decodePublish(Wire.encodePublish({ topic: "t", payload: "", qos: 0, userProperties })).userProperties)
      .toEqual(userProperties)
  })

  it("PUBACK agrees with mqtt-packet in both directions", () =>
    fc.assert(
      fc.property(fc.integer({ min: 1, max: 0xffff }), fc.constantFrom(0, 0x10, 0x87, 0x97), (id, code) => {
        const theirs = { cmd: "puback", messageId: id, reasonCode: code } as const
        expect(parse(Wire.writePuback(new Writer(Wire.pubackSize(code)), id, code).target)).toMatchObject(theirs)
        for (const packet of [theirs, { ...theirs, properties: { reasonString: "why" } }]) {
          expect(Wire.decodePuback(generate(packet))).toEqual({ packetId: id, reasonCode: code })
        }
      }),
      RUNS
    ))

  it.each([
    ["QoS 3", [0x36, 6, 0, 1, 0x61, 0, 1, 0]],
    ["identifier 0", [0x32, 6, 0, 1, 0x61, 0, 0, 0]],
    ["a topic that is not UTF-8", [0x30, 4, 0, 1, 0xff, 0]],
    ["a null character", [0x30, 4, 0, 1, 0, 0]],
    ["properties past the end", [0x30, 4, 0, 1, 0x61, 9]],
    ["a property that runs into the payload", [0x30, 9, 0, 1, 0x61, 2, 2, 0, 0, 0, 0]],
    ["an unknown property", [0x30, 6, 0, 1, 0x61, 2, 0x24, 0]],
    ["a repeated property", [0x30, 8, 0, 1, 0x61, 4, 1, 0, 1, 0]]
  ])("a PUBLISH with %s is malformed", (_, packet) => {
    expect(() => Wire.decodePublish(Buffer.from(packet))).toThrow(MalformedPacket)
  })

  it("a damaged packet is read or called malformed, and nothing else is thrown", () =>
    fc.assert(
      fc.property(publishes, fc.nat(60), fc.nat(255), fc.nat(200), (message, at, byte, size) => {
        const packet = Buffer.from(Wire.encodePublish(message)).subarray(0, size + 1)
        packet[at % packet.length] = byte
        for (const decode of [Wire.decodePublish, Wire.decodePuback]) {
          try {
            decode(packet)
          } catch (error) {
            expect(error).toBeInstanceOf(MalformedPacket)
          }
        }
      }),
      RUNS
    ))

  it.each([0, 127, 128, 16_383, 16_384, 2_097_151, 2_097_152, 268_435_455])(
    "the integer %i fills its size",
    (value) => {
      const writer = new Writer(varIntSize(value)).varInt(value)
      expect(writer.offset).toBe(writer.target.length)
      expect(new Reader(writer.target, 0, writer.offset).varInt()).toBe(value)
    }
  )
})

describe("the framer", () => {
  const packets = fc.array(
    fc.oneof(
      publishes.map((message) => generate(toTheirs(message))),
      fc.constantFrom(generate({ cmd: "pingreq" }), generate({ cmd: "puback", messageId: 1, reasonCode: 0 }))
    ),
    { maxLength: 8 }
  )
  const splits = fc.array(fc.oneof(fc.nat(5), fc.nat(40_000)).map((size) => size + 1), { minLength: 1 })
  const limits = fc.oneof(fc.constant(Wire.MAX_SIZE), fc.integer({ min: 5, max: 300 }))

  it("finds the same packets however the stream is split, and only the beginning of those over its limit", () =>
    fc.assert(
      fc.property(packets, splits, limits, (sent, sizes, limit) => {
        const found: Array<[Uint8Array, number]> = []
        const framer = new PacketFramer(limit, (packet, size) => found.push([packet, size]))
        const stream = Buffer.concat(sent)
        for (let offset = 0, turn = 0; offset < stream.length; turn++) {
          framer.push(stream.subarray(offset, offset += sizes[turn % sizes.length]!))
        }
        expect(found.map(([packet, size]) => [Buffer.from(packet).toString("hex"), size]))
          .toEqual(sent.map((packet) => [packet.toString("hex", 0, limit), packet.length]))
      }),
      RUNS
    ))

  it("applies a new limit from the next packet of the same chunk", () => {
    const packet = Wire.encodePublish({ topic: "t", payload: "x".repeat(20), qos: 0 })
    const lengths: Array<number> = []
    const framer = new PacketFramer(5, ({ length }) => {
      lengths.push(length)
      framer.limit = 100
    })
    framer.push(Buffer.concat([packet, packet]))
    expect(lengths).toEqual([5, packet.length])
  })

  it("refuses a remaining length of five bytes, whole or in pieces", () => {
    const header = [0x30, 0x80, 0x80, 0x80, 0x80, 1]
    expect(() => new PacketFramer(100, () => {}).push(Buffer.from(header))).toThrow(MalformedPacket)
    const framer = new PacketFramer(100, () => {})
    expect(() => header.forEach((byte) => framer.push(Buffer.of(byte)))).toThrow(MalformedPacket)
  })
})

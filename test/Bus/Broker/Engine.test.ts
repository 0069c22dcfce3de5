import type { IConnectPacket, Packet } from "mqtt-packet"
import { describe, expect } from "vitest"
import { encodePublish } from "../../../src/Bus/Mqtt/Packet/Publish.js"
import { onEngine } from "./scenario.js"
import { encode, texts } from "./support.js"

const will = { topic: "gone", payload: "bye", qos: 1, retain: false } as const

describe("connecting", () => {
  onEngine("CONNACK says what the broker lacks", async ({ connect }) => {
    const { connack } = await connect({
      clean: false,
      properties: { sessionExpiryInterval: 60, topicAliasMaximum: 9 }
    })
    expect(connack).toMatchObject({ reasonCode: 0, sessionPresent: false })
    expect(connack.properties).toEqual({
      sessionExpiryInterval: 0,
      maximumQoS: 1,
      maximumPacketSize: 16 * 1024 * 1024
    })
  })

  onEngine("a client with no id is assigned one, which owns its private topic", async ({ connect }) => {
    const client = await connect({ clientId: "" })
    const topic = `priv/${client.connack.properties?.assignedClientIdentifier}`
    expect(topic).toMatch(/^priv\/\w{32}$/)
    expect([await client.subscribe(topic), await client.publish(topic, "a")]).toEqual([1, 0])
  })

  const refusals: Array<[string, Partial<IConnectPacket>, number]> = [
    ["enhanced authentication", { properties: { authenticationMethod: "SCRAM" } }, 0x8c],
    ["authentication data and no method", { properties: { authenticationData: Buffer.of(1) } }, 0x82],
    ["a Receive Maximum of 0", { properties: { receiveMaximum: 0 } }, 0x82],
    ["a property of another packet", { properties: { responseTopic: "a" } as object }, 0x81],
    ["a control character in its id", { clientId: "a\nb" }, 0x81],
    ["a will at QoS 2", { will: { ...will, qos: 2 } }, 0x9b],
    ["a wildcard in its will's topic", { will: { ...will, topic: "a/#" } }, 0x90],
    ["over 64 KiB", { will: { ...will, payload: "x".repeat(65_535) } }, 0x95]
  ]
  for (const [what, options, reasonCode] of refusals) {
    onEngine(`a CONNECT with ${what} is refused with its reason`, async ({ connect }) => {
      const client = await connect(options)
      expect(client.connack).toMatchObject({ reasonCode, properties: { reasonString: expect.any(String) } })
      await client.closed
    })
  }

  onEngine("a CONNECT with bytes past its last field is refused as malformed", async ({ open }) => {
    const client = open()
    const packet = Buffer.concat([encode({ cmd: "connect", protocolVersion: 5, clientId: "a" }), Buffer.of(0)])
    client.send(packet.fill(packet.length - 2, 1, 2))
    expect((await client.next("connack")).reasonCode).toBe(0x81)
  })

  onEngine("a later version of MQTT is refused with 0x84", async ({ open }) => {
    const client = open()
    client.send(encode({ cmd: "connect", protocolVersion: 5, clientId: "a" }).fill(6, 8, 9))
    expect((await client.next("connack")).reasonCode).toBe(0x84)
  })

  onEngine("a socket that never finishes CONNECT is closed after ten seconds", async ({ connect, open, pass }) => {
    const [silent, dribbling, connected] = [open(), open(), await connect()]
    await pass("9 seconds")
    dribbling.send([0x10, 50, 0])
    await connected.ping()
    expect([silent.isClosed, dribbling.isClosed]).toEqual([false, false])
    await pass("1 second")
    await Promise.all([silent.closed, dribbling.closed, connected.ping()])
  })

  onEngine("connections are bounded, but a takeover needs no room", async ({ connect }) => {
    const [first, second] = [await connect({ clientId: "first" }), await connect()]
    expect((await connect()).connack.reasonCode).toBe(0x97)
    expect((await connect({ clientId: "first" })).connack.reasonCode).toBe(0)
    expect(await first.expelled()).toBe(0x8e)
    await second.die()
    expect((await connect()).connack.reasonCode).toBe(0)
  }, { maxConnections: 2 })

  onEngine("a client is cut after one and a half keep-alive periods of silence", async ({ connect, pass }) => {
    const [client, forEver] = [await connect({ keepalive: 10 }), await connect({ keepalive: 0 })]
    for (let round = 0; round < 3; round++) {
      await pass("14999 millis")
      await client.ping()
    }
    await pass("15 seconds")
    expect(await client.expelled()).toBe(0x8d)
    await forEver.ping()
  })

  onEngine("a will is published unless the client disconnects normally", async ({ connect }) => {
    const watcher = await connect()
    await watcher.subscribe("gone")
    const named = (payload: string) => connect({ clientId: payload, will: { ...will, payload } })
    await (await named("normal")).disconnect()
    await (await named("asked")).disconnect(0x04)
    await (await named("died")).die()
    await named("replaced")
    await named("replaced")
    expect(await watcher.takeTexts()).toEqual(["asked", "died", "replaced"])
  })

  onEngine("a will keeps its properties, and its expiry starts when it is published", async ({ connect, pass }) => {
    const properties = { messageExpiryInterval: 5, contentType: "text", userProperties: { a: ["1", "2"] } }
    const client = await connect({ will: { ...will, retain: true, properties } })
    await pass("1 minute")
    await client.die()
    const watcher = await connect()
    await watcher.subscribe("gone")
    expect(await watcher.take()).toMatchObject([{ retain: true, qos: 1, properties }])
  })
})

describe("publishing", () => {
  onEngine("PUBACK says 0x10 when nobody is subscribed", async ({ connect }) => {
    const client = await connect()
    expect(await client.publish("a/b", "")).toBe(0x10)
    await client.subscribe("a/+")
    expect(await client.publish("a/b", "")).toBe(0)
    expect([await client.unsubscribe("a/+"), await client.unsubscribe("a/+")]).toEqual([0, 0x11])
    expect(await client.publish("a/b", "")).toBe(0x10)
  })

  onEngine("properties and payloads of any size arrive as sent, at the lower QoS", async ({ connect }) => {
    const properties = {
      payloadFormatIndicator: false,
      messageExpiryInterval: 0xffffffff,
      contentType: "é",
      responseTopic: "réponse",
      correlationData: Buffer.of(0, 255),
      userProperties: { a: ["1", "🐝"], b: "x".repeat(200) }
    }
    const [client, low, high] = [await connect(), await connect(), await connect()]
    expect([await low.subscribe("#", { qos: 0 }), await high.subscribe("#", { qos: 2, id: 300 })]).toEqual([0, 1])
    for (const [size, qos] of [[0, 1], [100, 0], [16_200, 1], [65_536, 1], [2_100_000, 0]] as const) {
      const payload = Buffer.alloc(size, "abcdefg")
      await client.publish("🐝/a", payload, { qos, properties })
      const received = [...await low.take(), ...await high.take()]
      expect(received.every((each) => payload.equals(each.payload as Buffer))).toBe(true)
      expect(received.map((each) => [each.topic, each.qos, each.properties])).toEqual([
        ["🐝/a", 0, properties],
        ["🐝/a", qos, { ...properties, subscriptionIdentifier: 300 }]
      ])
    }
  })

  onEngine("a second SUBSCRIBE replaces the options, and No Local spares only the publisher", async ({ connect }) => {
    const [client, other] = [await connect(), await connect()]
    await client.subscribe("a", { id: 1 })
    await client.subscribe("a", { id: 2, nl: true })
    expect(await client.publish("a", "mine")).toBe(0x10)
    await other.publish("a", "theirs")
    expect(await client.take()).toMatchObject([{ properties: { subscriptionIdentifier: 2 } }])
  })

  onEngine("QoS 1 waits in order for the window, and expires there", async ({ connect, pass }) => {
    const [client, reader] = [await connect(), await connect({ properties: { receiveMaximum: 1 } })]
    await reader.subscribe("a")
    for (const seconds of [0, 3, 9, 60])
      await client.publish("a", `${seconds}`, { properties: { messageExpiryInterval: seconds } })
    await pass("3 seconds")
    expect((await reader.drain()).map(({ properties }) => properties?.messageExpiryInterval)).toEqual([0, 6, 57])
  })

  onEngine("a burst of both QoS levels keeps its order", async ({ connect }) => {
    const [client, reader] = [await connect(), await connect()]
    await reader.subscribe("a")
    const payloads = Array.from({ length: 200 }, (_, index) => `${index} `.padEnd(20_000))
    payloads.forEach((payload, index) => client.post("a", payload, { qos: index % 3 === 0 ? 1 : 0 }))
    const received = []
    while (received.length < 200) received.push(await reader.next("publish"))
    expect(texts(received).map(Number)).toEqual(payloads.map(Number))
  })

  onEngine("an identifier is not used again while it is unacknowledged", async ({ connect }) => {
    const client = await connect({ properties: { receiveMaximum: 2000 } })
    await client.subscribe("a")
    await client.publish("a", "held")
    const held = await client.next("publish")
    client.send(Buffer.concat(Array(66_000).fill(encodePublish({ topic: "a", payload: "", qos: 1, packetId: 1 }))))
    const ids = (await client.drain()).map(({ messageId }) => messageId)
    expect([ids.length, ids.includes(held.messageId), ids.includes(0)]).toEqual([66_000, false, false])
  })

  onEngine("a message over a subscriber's packet limit passes it by", async ({ connect, logs }) => {
    const client = await connect({ properties: { maximumPacketSize: 50 } })
    await client.subscribe("a")
    await client.publishAll("a", ["x".repeat(43), "x".repeat(42)])
    expect(await client.takeTexts()).toEqual(["x".repeat(42)])
    expect(logs.join()).toContain("over the packet limit")
  })

  onEngine("a client that never acknowledges is cut when its queue is full", async ({ connect }) => {
    const [client, stuck] = [await connect(), await connect({ properties: { receiveMaximum: 1 } })]
    await stuck.subscribe("a")
    await client.publishAll("a", "123")
    await stuck.ping()
    await client.publish("a", "4")
    expect(await stuck.expelled()).toBe(0x97)
  }, { maxQueuedMessages: 2 })

  onEngine("when all queues together are full, the client furthest behind is cut", async ({ connect }) => {
    const client = await connect()
    const readers = []
    for (const filter of ["far", "near", "near", "near"]) {
      readers.push(await connect({ properties: { receiveMaximum: 1 } }))
      await readers.at(-1)!.subscribe(filter)
    }
    await client.publishAll("far", Array(4).fill("x".repeat(10_000)))
    await client.publishAll("near", Array(3).fill("x".repeat(10_000)))
    expect(await readers[0]!.expelled()).toBe(0x97)
    for (const reader of readers.slice(1)) expect(await reader.drain()).toHaveLength(3)
  }, { maxTotalQueuedBytes: 45_000 })

  onEngine("a long or deep filter counts as several", async ({ connect }) => {
    const client = await connect()
    const [long, deep] = ["x".repeat(513), "/".repeat(16)]
    expect([await client.subscribe(long), await client.subscribe(deep), await client.subscribe("a")]).toEqual([1, 0x97, 1])
  }, { maxSubscriptions: 3 })

  onEngine("a SUBSCRIBE of over 2 MiB costs its sender the connection", async ({ connect }) => {
    const client = await connect()
    const subscriptions = Array.from({ length: 33 }, () => ({ topic: "x".repeat(65_000), qos: 0 as const }))
    client.send({ cmd: "subscribe", messageId: 1, subscriptions })
    expect(await client.expelled()).toBe(0x95)
  })

  onEngine("bad filters and those over the limit are refused one by one", async ({ connect }) => {
    const client = await connect()
    const filters = ["a/#/b", "", "$share/g", "a/".repeat(200), "a", "x".repeat(600), "b", "c", "a"]
    client.send({ cmd: "subscribe", messageId: 7, subscriptions: filters.map((topic) => ({ topic, qos: 1 })) })
    expect(await client.next("suback")).toMatchObject({
      messageId: 7,
      granted: [0x8f, 0x8f, 0x8f, 0x8f, 1, 0x97, 1, 0x97, 1]
    })
    await client.unsubscribe("a")
    expect(await client.subscribe("c")).toBe(1)
  }, { maxSubscriptions: 2 })
})

describe("retained messages", () => {
  onEngine("the last of each topic is sent on subscribing, until an empty one deletes it", async ({ connect }) => {
    const client = await connect()
    for (
      const [topic, payload] of [["a", "old"], ["a", "1"], ["a/b", "2"], ["a/c", "3"], ["a/c", ""], ["b", "4"]] as const
    ) {
      await client.publish(topic, payload, { retain: true })
    }
    await client.subscribe("$share/g/a/#")
    await client.subscribe("a/#", { id: 5 })
    const received = await client.take()
    expect(texts(received)).toEqual(["1", "2"])
    expect(received[0]).toMatchObject({ retain: true, properties: { subscriptionIdentifier: 5 } })
  })

  onEngine("Retain Handling and Retain As Published are honoured", async ({ connect }) => {
    const client = await connect()
    await client.publish("a", "1", { retain: true })
    const counts = []
    for (const [filter, rh] of [["a", 1], ["a", 1], ["a", 0], ["+", 2]] as const) {
      await client.subscribe(filter, { rh, rap: filter === "+" })
      counts.push((await client.take()).length)
    }
    expect(counts).toEqual([1, 0, 1, 0])
    await client.publish("a", "2", { retain: true })
    expect((await client.take()).map(({ retain }) => retain).sort()).toEqual([false, true])
  })

  onEngine("they count down, expire, and then leave room", async ({ connect, pass }) => {
    const client = await connect()
    await client.publish("a", "1", { retain: true, properties: { messageExpiryInterval: 10 } })
    expect(await client.publish("b", "2", { retain: true })).toBe(0x97)
    await pass("4 seconds")
    await client.subscribe("+")
    expect(await client.take()).toMatchObject([{ topic: "a", properties: { messageExpiryInterval: 6 } }])
    await pass("6 seconds")
    expect(await client.publishAll("b", "23", { retain: true })).toEqual([0, 0])
  }, { maxRetainedMessages: 1 })

  onEngine("their bytes are bounded too", async ({ connect }) => {
    const client = await connect()
    const publish = (topic: string) => client.publish(topic, "x".repeat(6000), { retain: true })
    expect([await publish("a"), await publish("b"), await publish("a")]).toEqual([0x10, 0x97, 0x10])
  }, { maxRetainedBytes: 10_000 })

  onEngine("one at QoS 0 that does not fit is delivered, and removes the stale value", async ({ connect }) => {
    const client = await connect()
    await client.publish("a", "stale", { retain: true })
    await client.subscribe("a", { rh: 2 })
    await client.publish("a", "x".repeat(5000), { retain: true, qos: 0 })
    await client.subscribe("a")
    expect(await client.takeTexts()).toEqual(["x".repeat(5000)])
  }, { maxRetainedBytes: 4000 })
})

describe("a client that breaks the protocol", () => {
  const publish = (options: object) => encodePublish({ topic: "a", payload: "", qos: 0, ...options })
  const subscribe = (options: object, properties: object = {}): Packet => ({
    cmd: "subscribe",
    messageId: 1,
    subscriptions: [{ topic: "a", qos: 0, ...options }],
    properties
  })
  const cases: Array<[string, Packet | Uint8Array | Array<number>, number]> = [
    ["QoS 2", publish({ qos: 2, packetId: 1 }), 0x9b],
    ["DUP at QoS 0", publish({ dup: true }), 0x81],
    ["packet identifier 0", publish({ qos: 1 }), 0x81],
    ["a wildcard in a topic", publish({ topic: "a/+" }), 0x90],
    ["an empty topic", publish({ topic: "" }), 0x90],
    ["a topic of too many levels", publish({ topic: "/".repeat(200) }), 0x90],
    ["a wildcard in a response topic", publish({ responseTopic: "é/#" }), 0x90],
    ["a topic alias", publish({ topic: "", topicAlias: 1 }), 0x94],
    ["a subscription identifier in PUBLISH", publish({ subscriptionIds: [1] }), 0x81],
    ["a payload format of 2", publish({ payloadFormat: 2 }), 0x82],
    ["a control character in a property", publish({ userProperties: [["a", "\u0085"]] }), 0x81],
    ["a property that is not UTF-8", [0x30, 10, 0, 1, 0x61, 6, 0x26, 0, 0, 0, 1, 0xff], 0x81],
    ["a repeated property", [0x30, 8, 0, 1, 0x61, 4, 1, 0, 1, 0], 0x82],
    ["a packet over the limit", publish({ payload: "x".repeat(1000) }), 0x95],
    ["No Local on a shared subscription", subscribe({ topic: "$share/g/a", nl: true }), 0x82],
    ["subscription identifier 0", [0x82, 9, 0, 1, 2, 0x0b, 0, 0, 1, 0x61, 0], 0x82],
    ["two subscription identifiers", subscribe({}, { subscriptionIdentifier: [1, 2] }), 0x82],
    ["a filter that is not UTF-8", [0x82, 7, 0, 1, 0, 0, 1, 0xff, 0], 0x81],
    ["SUBSCRIBE with no filter", [0x82, 3, 0, 1, 0], 0x82],
    ["SUBSCRIBE with identifier 0", [0x82, 7, 0, 0, 0, 0, 1, 0x61, 0], 0x81],
    ["a second CONNECT", { cmd: "connect", protocolVersion: 5, clientId: "a" }, 0x82],
    ["a server's packet", { cmd: "pingresp" }, 0x82],
    ["PINGREQ with a body", [0xc0, 1, 0], 0x81],
    ["packet type 0", [0, 0], 0x81]
  ]
  for (const [what, packet, reasonCode] of cases) {
    onEngine(`with ${what} is told why, and reaches nobody`, async ({ connect }) => {
      const [client, bystander] = [await connect(), await connect()]
      await bystander.subscribe("#")
      client.send(packet)
      client.post("a", "after")
      expect(await client.expelled()).toBe(reasonCode)
      expect(await bystander.take()).toEqual([])
    }, { maxPacketSize: 1000 })
  }
})

describe("the log", () => {
  onEngine("has ordinary connections at debug only, and never a whole client id", async ({ connect, logs }) => {
    const [clientId, otherId] = ["SecretSessionId0123456", "OtherSessionId01234567"]
    const client = await connect({ clientId }, { login: () => ({ write: [] }) })
    expect(logs).toEqual([`DEBUG Broker: client "Secr…" connected`])
    await client.subscribe(`$share/g/priv/${otherId}/a`)
    await client.publish(`res/${clientId}-1/\u202e\u200b\u{e0041}"`, "")
    expect(logs.slice(1)).toEqual([
      `WARN Broker: refused client "Secr…" the filter "$share/g/priv/Othe…/a": not authorized (0x87)`,
      `WARN Broker: refused a message from client "Secr…" to "res/Secr…-1/\\u202e\\u200b\\udb40\\udc41\\"": not authorized`
    ])
  })

  onEngine("has a few lines of a flood, and then a count", async ({ connect, logs, pass }) => {
    const client = await connect({}, { login: () => ({ write: [] }) })
    await client.publishAll("a", "x".repeat(100))
    await pass("10 seconds")
    await client.publish("a", "x")
    expect(logs).toHaveLength(8)
    expect(logs[6]).toBe("WARN Broker: 95 more lines on refused messages were left out")
  })
})

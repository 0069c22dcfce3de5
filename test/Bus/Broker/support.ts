import { Context, Effect, Layer, Logger, LogLevel } from "effect"
import mqtt, { type IClientOptions } from "mqtt"
import MqttPacket, { type IConnectPacket, type IPublishPacket, type ISubscription, type Packet } from "mqtt-packet"
import { connect as connectTcp } from "node:net"
import * as Broker from "../../../src/Bus/Broker.js"
import * as Engine from "../../../src/Bus/Broker/Engine.js"
import type { Limits } from "../../../src/Bus/Broker/Limits.js"
import type { Access } from "../../../src/Bus/Broker/TopicAcl.js"
import * as MemorySocket from "../../../src/Bus/Mqtt/Socket/MemorySocket.js"
import * as NodeSocket from "../../../src/Bus/Mqtt/Socket/NodeSocket.js"
import type { Socket } from "../../../src/Bus/Mqtt/Socket/Socket.js"

export const encode = (packet: Packet) => MqttPacket.generate(packet, { protocolVersion: 5 })

export const texts = (messages: Array<IPublishPacket>) => messages.map(({ payload }) => String(payload))

let nextClient = 0

/** A client that does nothing unasked: it acknowledges and pings only when the test says so. */
export class Raw {
  readonly closed: Promise<void>
  connack!: MqttPacket.IConnackPacket
  isClosed = false
  private packets: Array<Packet> = []
  private wake = () => {}
  private lastId = 0

  constructor(readonly socket: Socket) {
    const parser = MqttPacket.parser({ protocolVersion: 5 }).on("packet", (packet) => this.packets.push(packet))
    this.closed = new Promise((resolve) =>
      socket.attach({
        onData: (chunk) => {
          parser.parse(Buffer.from(chunk))
          this.wake()
        },
        onDrain: () => {},
        onClose: () => {
          this.isClosed = true
          this.wake()
          resolve()
        }
      })
    )
  }

  send(packet: Packet | Array<number> | Uint8Array) {
    this.socket.write("cmd" in packet ? encode(packet) : Buffer.from(packet))
  }

  /** Removes the first packet of a kind, waiting for it if need be. */
  async next<Cmd extends Packet["cmd"]>(cmd: Cmd) {
    for (;;) {
      const index = this.packets.findIndex((packet) => packet.cmd === cmd)
      if (index >= 0) return this.packets.splice(index, 1)[0] as Extract<Packet, { cmd: Cmd }>
      if (this.isClosed) throw new Error(`closed before ${cmd}, after ${JSON.stringify(this.packets.slice(-1))}`)
      await new Promise<void>((resolve) => this.wake = resolve)
    }
  }

  async connect(options: Partial<IConnectPacket> = {}) {
    this.send({ cmd: "connect", protocolVersion: 5, clientId: `client${nextClient++}`, ...options })
    this.connack = await this.next("connack")
    return this
  }

  async subscribe(topic: string, { id, ...options }: Partial<ISubscription> & { id?: number } = {}) {
    const properties = id === undefined ? {} : { subscriptionIdentifier: id }
    this.send({ cmd: "subscribe", messageId: 1, subscriptions: [{ topic, qos: 1, ...options }], properties })
    return (await this.next("suback")).granted[0]
  }

  async unsubscribe(topic: string) {
    this.send({ cmd: "unsubscribe", messageId: 1, unsubscriptions: [topic] })
    return (await this.next("unsuback")).granted[0]
  }

  /** Sends without waiting. */
  post(topic: string, payload: string | Buffer, options: Partial<IPublishPacket> = {}) {
    const messageId = this.lastId = this.lastId % 0xffff + 1
    this.send({ cmd: "publish", topic, payload, qos: 1, dup: false, retain: false, messageId, ...options })
  }

  /** Returns PUBACK's reason code, or for QoS 0 waits until the broker has dealt with it. */
  async publish(topic: string, payload: string | Buffer, options: Partial<IPublishPacket> = {}) {
    this.post(topic, payload, options)
    return options.qos === 0 ? void await this.ping() : (await this.next("puback")).reasonCode
  }

  async publishAll(topic: string, payloads: Iterable<string>, options: Partial<IPublishPacket> = {}) {
    const codes = []
    for (const payload of payloads) codes.push(await this.publish(topic, payload, options))
    return codes
  }

  ack(...messages: Array<IPublishPacket>) {
    for (const { messageId } of messages) this.send({ cmd: "puback", messageId: messageId!, reasonCode: 0 })
  }

  ping() {
    this.send({ cmd: "pingreq" })
    return this.next("pingresp")
  }

  /** Removes every message that the broker has sent so far, which a ping's round trip makes certain. */
  async take() {
    await this.ping()
    const messages = this.packets.filter((packet) => packet.cmd === "publish")
    this.packets = this.packets.filter((packet) => packet.cmd !== "publish")
    return messages
  }

  async takeTexts() {
    return texts(await this.take())
  }

  /** Acknowledges messages until no more come. */
  async drain() {
    const all: Array<IPublishPacket> = []
    for (let some = await this.take(); some.length > 0; some = await this.take()) {
      all.push(...some)
      this.ack(...some.filter(({ qos }) => qos === 1))
    }
    return all
  }

  die() {
    this.socket.destroy()
    return this.closed
  }

  disconnect(reasonCode = 0) {
    this.send({ cmd: "disconnect", reasonCode })
    return this.closed
  }

  /** The reason code with which the broker ends the connection. */
  async expelled() {
    await this.closed
    return (await this.next("disconnect")).reasonCode
  }
}

const recordLogs = (logs: Array<string>) => <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  effect.pipe(
    Effect.provide(Logger.replace(
      Logger.defaultLogger,
      Logger.make(({ logLevel, message }) => void logs.push(`${logLevel.label} ${String(message)}`))
    )),
    Logger.withMinimumLogLevel(LogLevel.Debug)
  )

/** An engine with no listeners, and raw clients joined to it in memory. */
export const inMemory = (limits?: Limits) =>
  Effect.gen(function* () {
    const logs: Array<string> = []
    const engine = yield* Engine.make(limits).pipe(recordLogs(logs))
    const open = (access?: Access) => {
      const [near, far] = MemorySocket.pair()
      engine.accept(far, access)
      return new Raw(near)
    }
    const connect = (options?: Partial<IConnectPacket>, access?: Access) => open(access).connect(options)
    return { logs, open, connect }
  })

/** A broker on free loopback ports. */
export const listening = (listeners: Array<Broker.Listener> = [{}], limits?: Broker.Limits) =>
  Effect.gen(function* () {
    const logs: Array<string> = []
    const layer = Broker.layer({ listeners: listeners.map((listener) => ({ port: 0, ...listener })), limits })
    const { url, urls } = Context.get(yield* Layer.build(layer).pipe(recordLogs(logs)), Broker.Broker)
    const ports = urls.map((each) => Number(new URL(each).port))
    const cleanups: Array<() => void> = []
    yield* Effect.addFinalizer(() => Effect.sync(() => cleanups.forEach((cleanup) => cleanup())))
    const open = (listener = 0) => {
      const stream = connectTcp(ports[listener]!, "127.0.0.1")
      cleanups.push(() => stream.destroy())
      return Object.assign(new Raw(NodeSocket.fromStream(stream)), { stream })
    }
    const connect = (options?: Partial<IConnectPacket>, listener = 0) => open(listener).connect(options)
    const mqttJs = async (options: IClientOptions = {}, listener = 0) => {
      const settings: IClientOptions = { protocolVersion: 5, reconnectPeriod: 0, ...options }
      const client = await mqtt.connectAsync(urls[listener]!, settings, false)
      cleanups.push(() => client.end(true))
      return client
    }
    return { url, urls, ports, logs, open, connect, mqttJs }
  })

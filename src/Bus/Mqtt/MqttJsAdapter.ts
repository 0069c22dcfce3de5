/**
 * MQTT.js, kept to what it does well: the handshake and subscriptions. It never sees a PUBLISH or a
 * PUBACK, because it is slow with them and cannot hold an ack back without blocking every later packet.
 */
import * as Redacted from "effect/Redacted"
import type { IClientOptions, IConnackPacket, MqttClient } from "mqtt"
// The package's main module would also load its WebSocket and SOCKS support, at 10 MiB for each process.
import clientModule from "mqtt/lib/client"
import { Duplex } from "readable-stream"
import { PacketFramer } from "./Packet/PacketFramer.js"
import { MAX_SIZE } from "./Packet/Publish.js"
import type { UserProperties } from "../Driver.js"
import { byName } from "./Packet/UserProperties.js"

/** Node gives a CommonJS module's exports as its default, and some bundlers give the default itself. */
const Client = "default" in clientModule ? clientModule.default : clientModule

/** MQTT.js numbers its packets up to here, and PUBLISH packets get the identifiers above. */
export const LAST_CONTROL_ID = 1023

export interface Will {
  readonly topic: string
  readonly payload: string
}

/** What goes into CONNECT. */
export interface ConnectFields {
  readonly clientId: string
  readonly username?: string | undefined
  readonly password?: Redacted.Redacted | undefined
  readonly keepAliveSeconds: number
  /** Not sent: see `MqttSettings`. */
  readonly longestPeriodSeconds: number
  readonly receiveMaximum: number
  readonly will: Will | undefined
}

export interface FilterOptions {
  readonly qos: 0 | 1
  readonly noLocal?: boolean | undefined
  readonly retainAsPublished?: boolean | undefined
  readonly retainHandling?: 0 | 1 | 2 | undefined
  readonly userProperties?: UserProperties | undefined
}

export interface AdapterEvents {
  /** One whole packet to send. */
  onOutput(packet: Uint8Array): void
  onConnected(connack: IConnackPacket): void
  onError(cause: Error): void
}

const controlIds = (): NonNullable<IClientOptions["messageIdProvider"]> => {
  const used = new Set<number>()
  let last = 0
  return {
    allocate: () => {
      if (used.size === LAST_CONTROL_ID) return null
      do last = last % LAST_CONTROL_ID + 1
      while (used.has(last))
      used.add(last)
      return last
    },
    getLastAllocated: () => last,
    register: (id) => !used.has(id) && used.add(id).has(id),
    deallocate: (id) => void used.delete(id),
    clear: () => used.clear()
  }
}

export class MqttJsAdapter {
  private readonly stream: Duplex
  private readonly client: MqttClient
  private isEnded: boolean = false

  constructor(fields: ConnectFields, events: AdapterEvents) {
    // MQTT.js writes a packet in pieces, and no PUBLISH may get between them.
    const output = new PacketFramer(MAX_SIZE, (packet) => events.onOutput(packet))
    this.stream = new Duplex({
      read: () => {},
      write: (chunk: Uint8Array, _encoding, done) => {
        output.push(chunk)
        done()
      }
    })
    this.client = new Client(() => this.stream, {
      protocolVersion: 5,
      clientId: fields.clientId,
      clean: true,
      keepalive: fields.keepAliveSeconds,
      properties: { receiveMaximum: fields.receiveMaximum },
      ...fields.username !== undefined && { username: fields.username },
      ...fields.password !== undefined && { password: Redacted.value(fields.password) },
      ...fields.will !== undefined && { will: { ...fields.will, qos: 0, retain: false } },
      messageIdProvider: controlIds(),
      // `KeepAlive` does that.
      timerVariant: { set: () => 0, clear: () => {} },
      // Each connection gets a fresh client, so that nothing stale is replayed; its owner times the handshake.
      reconnectPeriod: 0,
      resubscribe: false,
      connectTimeout: 2 ** 31 - 1,
      // The cache holds 65,536 buffers, to speed up packets that MQTT.js does not write here.
      writeCache: false
    })
    this.client.on("connect", (connack) => events.onConnected(connack)).on("error", (cause) => events.onError(cause))
    // As after a SUBACK with the wrong number of codes, for which it raises no error.
    this.client.on("close", () => events.onError(new Error("the broker broke the protocol")))
  }

  input(packet: Uint8Array): void {
    this.stream.push(packet)
  }

  /** `done` gets the reason code of SUBACK. It is not called once the connection has ended. */
  subscribe(filter: string, options: FilterOptions, id: number | undefined, done: (reasonCode: number) => void): void {
    this.client.subscribe([filter], {
      qos: options.qos,
      nl: options.noLocal ?? false,
      rap: options.retainAsPublished ?? false,
      rh: options.retainHandling ?? 0,
      properties: {
        ...id !== undefined && { subscriptionIdentifier: id },
        ...options.userProperties?.length && { userProperties: byName(options.userProperties) }
      }
    }, (_error, _granted, suback) => {
      const reasonCode = suback?.granted[0]
      if (!this.isEnded && typeof reasonCode === "number") done(reasonCode)
    })
  }

  /** `done` is called on UNSUBACK, or when the connection ends. */
  unsubscribe(filter: string, done: () => void): void {
    this.client.unsubscribe(filter, () => done())
  }

  end(): void {
    this.isEnded = true
    this.client.end(true)
  }
}

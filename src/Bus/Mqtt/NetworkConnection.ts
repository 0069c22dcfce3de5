/** One network connection to a broker, from CONNECT to its end. */
import * as Effect from "effect/Effect"
import { BusError } from "../BusError.js"
import type { ConnackProperties } from "../ConnectionState.js"
import { MAX_MESSAGE_SIZE } from "../Driver.js"
import { quote } from "../internal/SafeText.js"
import { describeBlock, KeepAlive } from "./KeepAlive.js"
import { MqttJsAdapter, type ConnectFields } from "./MqttJsAdapter.js"
import { MalformedPacket, Reader } from "./Packet/DataTypes.js"
import { decodeDisconnect, DISCONNECT, encodeDisconnect } from "./Packet/Disconnect.js"
import { PacketFramer } from "./Packet/PacketFramer.js"
import * as Packet from "./Packet/Publish.js"
import { describeReason, ReasonCode } from "./Packet/ReasonCode.js"
import type { Endpoint } from "./Socket/Endpoint.js"
import type { Socket } from "./Socket/Socket.js"
import { WriteBatcher } from "./Socket/WriteBatcher.js"

/** Room for the properties that a broker or a router adds on the way. */
const MAX_INCOMING_SIZE = MAX_MESSAGE_SIZE + 256 * 1024

const CONNACK = 2
const PINGREQ = 12
const PINGRESP = 13

/** What the broker's CONNACK allows. */
export interface Limits {
  readonly receiveMaximum: number
  readonly packetSize: number
  readonly qos1: boolean
  readonly retain: boolean
  readonly wildcards: boolean
  readonly sharing: boolean
  readonly subscriptionIds: boolean
}

export interface NetworkEvents {
  /** With `isTruncated`, the packet was over the size limit, and its payload is incomplete. */
  onPublish(message: Packet.Publish, isTruncated: boolean): void
  onPuback(puback: Packet.Puback): void
  /** All the packets of one read have been handed over. */
  onReadEnd(): void
  onWritable(): void
  onBlocked(millis: number): void
}

/** Failures of the handshake that trying again cannot mend. */
const TLS_FAILURE = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY|^ERR_SSL_|^ERR_TLS_/

const failureOf = (cause: Error): BusError => {
  const code = "code" in cause ? String(cause.code) : ""
  // A host with several addresses fails with an AggregateError, which has a code and no message.
  const message = ("reason" in cause && code.startsWith("ERR_SSL_") ? `TLS: ${String(cause.reason)}` : cause.message)
    || code
  return new BusError({ reason: TLS_FAILURE.test(code) ? "Untrusted" : "Unreachable", message })
}

export class NetworkConnection {
  readonly batcher: WriteBatcher
  readonly mqttJs: MqttJsAdapter
  connack!: ConnackProperties
  limits!: Limits
  readonly hasWill: boolean
  /** Whether the broker is to publish the will, if the network connection ends now. */
  isWillDue: boolean = true
  private hasSentConnect: boolean = false
  /** Set by the owner before it subscribes or publishes. */
  events: NetworkEvents | undefined
  /** Why the network connection ended, once it has. */
  failure: BusError | undefined
  private keepAlive: KeepAlive | undefined
  private readonly ended: Effect.Latch = Effect.unsafeMakeLatch()
  private readonly framer: PacketFramer = new PacketFramer(MAX_INCOMING_SIZE, this.onPacket.bind(this))

  /** Succeeds on CONNACK. `onDialled` gets the connection before the handshake. */
  static open(
    endpoint: Endpoint,
    fields: ConnectFields,
    onDialled: (network: NetworkConnection) => void
  ): Effect.Effect<NetworkConnection, BusError> {
    return Effect.async((resume) => {
      let network: NetworkConnection | undefined
      const abort = endpoint.dial(
        (socket) => onDialled(network = new NetworkConnection(socket, endpoint, fields, resume)),
        (cause) => resume(Effect.fail(failureOf(cause)))
      )
      return Effect.sync(() => network === undefined ? abort() : network.abandon())
    })
  }

  private constructor(
    private readonly socket: Socket,
    readonly endpoint: Endpoint,
    fields: ConnectFields,
    /** Only its first call counts. */
    private readonly settle: (outcome: Effect.Effect<NetworkConnection, BusError>) => void
  ) {
    this.hasWill = fields.will !== undefined
    this.batcher = new WriteBatcher(socket, () => this.events?.onWritable())
    socket.attach({
      onData: (chunk) => this.batcher.during(() => this.onData(chunk)),
      onDrain: () => this.events?.onWritable(),
      onClose: (cause) => this.fail(failureOf(cause ?? new Error("the broker closed the connection")))
    })
    this.mqttJs = new MqttJsAdapter(fields, {
      onOutput: (packet) => {
        this.hasSentConnect = true
        this.write(packet)
      },
      onError: (cause) => this.fail(failureOf(cause)),
      onConnected: ({ properties = {} }) => {
        this.connack = properties
        this.limits = {
          receiveMaximum: properties.receiveMaximum || 0xffff,
          packetSize: Math.min(properties.maximumPacketSize || Infinity, MAX_MESSAGE_SIZE),
          qos1: properties.maximumQoS !== 0,
          retain: properties.retainAvailable !== false,
          wildcards: properties.wildcardSubscriptionAvailable !== false,
          sharing: properties.sharedSubscriptionAvailable !== false,
          subscriptionIds: properties.subscriptionIdentifiersAvailable !== false
        }
        const { keepAliveSeconds, longestPeriodSeconds } = fields
        this.startKeepAlive(Math.min(properties.serverKeepAlive ?? keepAliveSeconds, longestPeriodSeconds))
        settle(Effect.succeed(this))
      }
    })
  }

  /** Completes when the network connection has ended, for whatever reason. */
  get closed(): Effect.Effect<void> {
    return this.ended.await
  }

  write(packet: Uint8Array): void {
    if (this.failure === undefined) this.batcher.push(packet)
  }

  acknowledge(packetId: number): void {
    if (this.failure === undefined) Packet.writePuback(this.batcher.reserve(Packet.pubackSize(0)), packetId, 0)
  }

  /** Sends what is written and a DISCONNECT, and lets the broker close. */
  disconnect(withWill: boolean): void {
    this.isWillDue = withWill
    this.write(encodeDisconnect(withWill ? ReasonCode.DisconnectWithWill : ReasonCode.Success))
    this.keepAlive?.stop()
    this.batcher.flush()
    this.socket.end()
  }

  /** Ends at once. The DISCONNECT keeps a broker that reads our CONNECT only later from publishing the will. */
  abandon(withWill: boolean = false): void {
    if (this.hasSentConnect && this.failure === undefined) this.disconnect(withWill)
    this.destroy()
  }

  destroy(message: string = "the bus is closed"): void {
    this.fail(new BusError({ reason: "Unreachable", message }))
  }

  private startKeepAlive(seconds: number): void {
    if (seconds === 0 || this.failure !== undefined) return
    this.keepAlive = new KeepAlive(this.socket, seconds * 1000, {
      onSilence: () => this.destroy(`the broker has been silent for ${seconds * 1.5} s`),
      onBlocked: (millis) => this.events?.onBlocked(millis),
      onPingDue: () => {
        this.write(Uint8Array.of(PINGREQ << 4, 0))
        this.batcher.flush()
      }
    })
  }

  private fail(failure: BusError): void {
    if (this.failure !== undefined) return
    const blocked = this.keepAlive?.blockedMillis
    this.failure = blocked === undefined ? failure : new BusError({
      reason: failure.reason,
      reasonCode: failure.reasonCode,
      message: `${failure.message}. ${describeBlock(blocked)}: block it less, or raise the keep-alive`
    })
    this.events = undefined
    this.keepAlive?.stop()
    this.socket.destroy()
    this.mqttJs.end()
    this.settle(Effect.fail(failure))
    this.ended.unsafeOpen()
  }

  private onData(chunk: Uint8Array): void {
    this.keepAlive?.onData()
    try {
      this.framer.push(chunk)
    } catch (cause) {
      if (!(cause instanceof MalformedPacket)) throw cause
      this.destroy(`the peer sent something that is not MQTT 5: ${cause.message}`)
    }
    this.events?.onReadEnd()
  }

  private onPacket(packet: Uint8Array, size: number): void {
    if (this.failure !== undefined) return
    const type = Packet.typeOf(packet)
    if (type === Packet.PUBLISH) return this.events?.onPublish(Packet.decodePublish(packet), size > packet.length)
    if (type === Packet.PUBACK) return this.events?.onPuback(Packet.decodePuback(packet))
    if (type === PINGRESP) return
    if (type === DISCONNECT) return this.onDisconnect(packet)
    if (type !== CONNACK) return this.mqttJs.input(packet)

    // Read here, because the socket closes right behind a refusal, before MQTT.js would have reported it.
    const body = new Reader(packet, 1, packet.length)
    body.varInt()
    body.skip(1)
    const reasonCode = body.byte()
    if (reasonCode === ReasonCode.Success) return this.mqttJs.input(packet)
    const reason = reasonCode < ReasonCode.UnspecifiedError ? "it does not speak MQTT 5" : describeReason(reasonCode)
    this.fail(new BusError({ reason: "Refused", reasonCode, message: `the broker refused the connection: ${reason}` }))
  }

  private onDisconnect(packet: Uint8Array): void {
    const { reasonCode, reasonString } = decodeDisconnect(packet)
    const reason = `${describeReason(reasonCode)}${reasonString ? `, ${quote(reasonString)}` : ""}`
    this.fail(new BusError({ reason: "Unreachable", reasonCode, message: `the broker disconnected: ${reason}` }))
  }
}

import { quote } from "../internal/SafeText.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { MalformedPacket } from "../Mqtt/Packet/DataTypes.js"
import { PacketFramer } from "../Mqtt/Packet/PacketFramer.js"
import { decodePuback, PUBACK, PUBLISH, typeOf } from "../Mqtt/Packet/Publish.js"
import { describeReason, ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { Socket, SocketEvents } from "../Mqtt/Socket/Socket.js"
import { describeClient, type BrokerLog, type LogKind } from "./BrokerLog.js"
import { ClientLiveness } from "./ClientLiveness.js"
import { ClientSubscriptions } from "./ClientSubscriptions.js"
import * as ControlPackets from "./ControlPackets.js"
import { type QueueMemory, DeliveryQueue } from "./DeliveryQueue.js"
import { DisconnectError } from "./DisconnectError.js"
import { LINGER, MAX_CONNECT_SIZE, MAX_CONTROL_SIZE, type ResolvedLimits } from "./Limits.js"
import { PublishedMessage } from "./PublishedMessage.js"
import { Mark } from "./RpcProperties.js"
import type { GroupMessage } from "./SharedSubscription.js"
import { type Access, Principal } from "./TopicAcl.js"
import type { TopicDispatch } from "./TopicDispatch.js"

/** What the connections of one engine share. */
export interface BrokerState {
  readonly limits: ResolvedLimits
  readonly timers: Timers
  readonly log: BrokerLog
  readonly topics: TopicDispatch
  readonly memory: QueueMemory
  readonly connections: Set<ClientConnection>
  /** Those past CONNECT, by client id. */
  readonly clients: Map<string, ClientConnection>
}

const CONNECT_HEADER = 0x10

/** One socket, from its first byte to its end. */
export class ClientConnection implements SocketEvents {
  private readonly framer: PacketFramer
  private readonly queue: DeliveryQueue
  private subscriptions: ClientSubscriptions | undefined
  private will: Uint8Array | undefined
  /** The deadline for CONNECT, then for keep-alive, then for the socket to close. */
  private timer: Timer
  private readonly liveness: ClientLiveness
  private isClosed: boolean = false

  constructor(private readonly broker: BrokerState, private readonly socket: Socket, private readonly access: Access) {
    const { memory, limits, timers } = broker
    const firstLimit = Math.min(MAX_CONNECT_SIZE, limits.maxPacketSize)
    this.framer = new PacketFramer(firstLimit, (packet, size) => this.onPacket(packet, size))
    this.liveness = new ClientLiveness(timers, socket, () => this.queue.sendPending())
    this.queue = new DeliveryQueue(socket, limits, memory, this.liveness, () =>
      this.disconnect("slow readers", new DisconnectError(ReasonCode.QuotaExceeded, "the client reads too slowly")))
    this.timer = timers.after(limits.connectTimeout, () =>
      socket.defer(() => this.subscriptions === undefined && this.closeWithoutReason("no CONNECT came in time")))
  }

  onData(chunk: Uint8Array): void {
    if (this.isClosed || chunk.length === 0) return
    const isFirst = this.liveness.receivedAt === undefined
    if (isFirst && chunk[0] !== CONNECT_HEADER) return this.closeWithoutReason("it did not begin with CONNECT")
    this.liveness.receivedAt = this.broker.timers.now()
    try {
      this.framer.push(chunk)
    } catch (error) {
      const kind = this.subscriptions === undefined ? "refused connections" : "closed connections"
      this.disconnect(kind, this.reasonFor(error))
    }
  }

  onDrain(): void {
    this.queue.sendPending()
  }

  onClose(): void {
    this.close()
    this.timer.cancel()
  }

  /** Nobody is left to hear a will or to take over a message, so neither happens. Returns the jobs it never got. */
  shutDown(): ReadonlyArray<GroupMessage> {
    if (this.subscriptions !== undefined) {
      this.sendReason(new DisconnectError(ReasonCode.ServerShuttingDown, "the broker is stopping"))
    }
    this.isClosed = true
    const { unsent } = this.queue.close()
    this.socket.end()
    return unsent
  }

  private onPacket(packet: Uint8Array, size: number): void {
    if (this.isClosed) return
    const { subscriptions } = this
    if (packet.length < size) throw tooLarge(this.framer.limit)
    if (subscriptions === undefined) return this.onConnect(packet)

    const type = typeOf(packet)
    if (type === PUBLISH) {
      const message = new PublishedMessage(packet, subscriptions.client, this.broker.timers)
      if ((message.marks & Mark.firstFrame) !== 0) this.queue.onFirstFrame(message)
      const reasonCode = this.broker.topics.publish(message)
      if (message.qos === 1) this.queue.sendPuback(message.packetId, reasonCode)
      return
    }
    if (type === PUBACK) return this.queue.onPuback(decodePuback(packet).packetId)

    if (size > MAX_CONTROL_SIZE) throw tooLarge(MAX_CONTROL_SIZE)
    const control = ControlPackets.decode(packet)
    switch (control.cmd) {
      case "subscribe":
        return subscriptions.subscribe(control)
      case "unsubscribe":
        return subscriptions.unsubscribe(control)
      case "pingreq":
        this.liveness.markAlive()
        return this.queue.reply(ControlPackets.encode({ cmd: "pingresp" }))
      case "disconnect":
        if (!control.reasonCode) this.will = undefined
        return this.close(control.reasonCode ?? ReasonCode.Success)
      case "connect":
        throw new DisconnectError(ReasonCode.ProtocolError, "CONNECT came twice")
    }
  }

  private onConnect(packet: Uint8Array): void {
    const { clients, log, limits, topics } = this.broker
    const level = ControlPackets.protocolLevel(packet)
    if (level % 0x80 < 5) {
      this.queue.reply(ControlPackets.encodeMqtt3Refusal())
      return this.closeWithoutReason("it speaks MQTT 3, and this broker only MQTT 5")
    }
    if (level !== 5) throw new DisconnectError(ReasonCode.UnsupportedProtocolVersion, "this broker speaks only MQTT 5")
    const connect = ControlPackets.decode(packet)
    if (connect.cmd !== "connect") throw new DisconnectError(ReasonCode.ProtocolError, "the first packet is not CONNECT")
    this.queue.maxPacketSize = connect.properties?.maximumPacketSize ?? Infinity
    this.queue.setReceiveMaximum(connect.properties?.receiveMaximum ?? Infinity)

    const client = this.authenticate(connect)
    if (client === undefined) return
    const will = connect.will && ControlPackets.encodeWill(connect.will)
    if (will !== undefined && !client.mayWrite(new PublishedMessage(will, client, this.broker.timers).levels)) {
      throw new DisconnectError(ReasonCode.NotAuthorized, "the will's topic is not allowed")
    }
    const previous = clients.get(client.clientId)
    if (previous === undefined && clients.size >= limits.maxConnections) {
      throw new DisconnectError(ReasonCode.QuotaExceeded, `the limit of ${limits.maxConnections} connections is reached`)
    }
    if (previous !== undefined && previous.subscriptions?.client.account !== client.account) {
      throw new DisconnectError(ReasonCode.NotAuthorized, "the client id is in use by another user")
    }
    previous?.disconnect("closed connections", new DisconnectError(ReasonCode.SessionTakenOver, "the client id connected again"))

    clients.set(client.clientId, this)
    this.subscriptions = new ClientSubscriptions(client, this.queue, topics, log)
    this.will = will
    this.framer.limit = limits.maxPacketSize
    this.timer.cancel()
    if (connect.keepalive) this.checkKeepAlive((this.liveness.keepAliveMillis = connect.keepalive * 1000) * 1.5)
    // What is left out has the right default: retain, wildcards, identifiers and sharing work, and aliases do not.
    const properties = { sessionExpiryInterval: 0, maximumQoS: 1, maximumPacketSize: limits.maxPacketSize }
    this.queue.reply(ControlPackets.encode({
      cmd: "connack",
      sessionPresent: false,
      reasonCode: ReasonCode.Success,
      properties: connect.clientId === "" ? { ...properties, assignedClientIdentifier: client.clientId } : properties
    }))
    log.debug(`${this.name} connected`)
  }

  /** Ends the connection where the login is refused. */
  private authenticate({ clientId, password, properties, username }: ControlPackets.Connect): Principal | undefined {
    if (properties?.authenticationMethod !== undefined) {
      throw new DisconnectError(ReasonCode.BadAuthenticationMethod, "enhanced authentication is not supported")
    }
    const grant = this.access.login(username, password)
    if (grant !== undefined) return new Principal(clientId || crypto.randomUUID().replaceAll("-", ""), username, grant)
    const refusal = new DisconnectError(ReasonCode.BadUserNameOrPassword, "the user name or the password is wrong")
    this.disconnect("refused connections", refusal, username === undefined ? " with no user name" : ` as ${quote(username)}`)
    return undefined
  }

  /** One timer a period, not one a packet. */
  private checkKeepAlive(timeout: number): void {
    const { timers } = this.broker
    const left = timeout - this.liveness.silentMillis
    if (left <= 0) {
      return this.disconnect("closed connections", new DisconnectError(ReasonCode.KeepAliveTimeout, "the client fell silent"))
    }
    // Deferred, so that after a stall of this process the sockets are read before anyone is judged silent.
    this.timer = timers.after(left, () => this.socket.defer(() => this.isClosed || this.checkKeepAlive(timeout)))
  }

  private get name(): string {
    const who = this.subscriptions === undefined ? "a connection" : describeClient(this.subscriptions.client)
    return this.access.peer === undefined ? who : `${who} from ${this.access.peer}`
  }

  private reasonFor(error: unknown): DisconnectError {
    if (error instanceof DisconnectError) return error
    if (error instanceof MalformedPacket) return new DisconnectError(ReasonCode.MalformedPacket, error.message)
    this.broker.log.warn("internal errors", () => String(error instanceof Error ? error.stack : error))
    return new DisconnectError(ReasonCode.UnspecifiedError, "the broker failed on a packet")
  }

  private sendReason(reason: DisconnectError): void {
    this.queue.reply(ControlPackets.encodeReason(this.subscriptions !== undefined, reason, this.queue.maxPacketSize))
  }

  private disconnect(kind: LogKind, reason: DisconnectError, detail: string = ""): void {
    if (this.isClosed) return
    const action = this.subscriptions === undefined ? "refused" : "disconnected"
    this.broker.log.warn(kind, () =>
      `${action} ${this.name}${detail} with ${describeReason(reason.reasonCode)}: ${reason.message}`)
    this.sendReason(reason)
    this.close()
  }

  /** For a peer that could not read an MQTT 5 reason. */
  private closeWithoutReason(why: string): void {
    if (this.isClosed) return
    this.broker.log.warn("refused connections", () => `refused ${this.name}: ${why}`)
    this.close()
  }

  /** `reasonCode` is that of the client's DISCONNECT. */
  private close(reasonCode?: number): void {
    if (this.isClosed) return
    this.isClosed = true
    const { clients, connections, log, topics, timers } = this.broker
    const wasClean = reasonCode !== undefined && reasonCode < ReasonCode.UnspecifiedError
    const { sent, unsent } = this.queue.close()
    // That is how a worker leaves with work undone.
    if (reasonCode === ReasonCode.DisconnectWithWill) for (const entry of sent) entry.isCounted = true
    this.socket.end()
    this.timer.cancel()
    this.timer = timers.after(LINGER, () => this.socket.destroy())
    connections.delete(this)

    const { subscriptions, will } = this
    if (subscriptions === undefined) return
    clients.delete(subscriptions.client.clientId)
    subscriptions.end([...sent, ...unsent], wasClean)
    if (will !== undefined) topics.publish(new PublishedMessage(will, subscriptions.client, timers))
    log.debug(`${this.name} ${wasClean ? "disconnected" : "is gone"}`)
  }
}

const tooLarge = (limit: number): DisconnectError =>
  new DisconnectError(ReasonCode.PacketTooLarge, `a packet is over the limit of ${limit} bytes`)

/** One client's connection to the broker: its CONNECT and login, its packets, its keep-alive and its end. */
import { quote } from "../internal/SafeText.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { MalformedPacket } from "../Mqtt/Packet/DataTypes.js"
import { PacketFramer } from "../Mqtt/Packet/PacketFramer.js"
import { decodePuback, PUBACK, PUBLISH, typeOf } from "../Mqtt/Packet/Publish.js"
import { describeReason, ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { Socket, SocketEvents } from "../Mqtt/Socket/Socket.js"
import { type BrokerLog, describeClient, type LogKind } from "./BrokerLog.js"
import { ClientLiveness } from "./ClientLiveness.js"
import { ClientSubscriptions } from "./ClientSubscriptions.js"
import * as ControlPackets from "./ControlPackets.js"
import { DeliveryQueue, type QueueMemory } from "./DeliveryQueue.js"
import { DisconnectError } from "./DisconnectError.js"
import type { GroupMessage } from "./GroupMessage.js"
import { LINGER, MAX_CONNECT_SIZE, MAX_CONTROL_SIZE, type ResolvedLimits } from "./Limits.js"
import { PublishedMessage } from "./PublishedMessage.js"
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
  /** Those whose CONNECT was accepted, by client id. */
  readonly clients: Map<string, ClientConnection>
}

const CONNECT_HEADER = 0x10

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
    const { limits, memory, timers } = broker
    const firstLimit = Math.min(MAX_CONNECT_SIZE, limits.maxPacketSize)
    this.framer = new PacketFramer(firstLimit, (packet, size) => this.onPacket(packet, size))
    this.liveness = new ClientLiveness(timers, socket, () => this.queue.sendPending())
    this.queue = new DeliveryQueue(socket, limits, memory, this.liveness, () =>
      this.disconnect("slow readers", new DisconnectError("QuotaExceeded", "the client reads too slowly")))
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

  /** Sends no will and requeues nothing, since all clients go. Returns the group messages that were never sent. */
  shutDown(): ReadonlyArray<GroupMessage> {
    if (this.subscriptions !== undefined) {
      this.sendReason(new DisconnectError("ServerShuttingDown", "the broker is stopping"))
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
      if (message.isFirstFrame) this.queue.onFirstFrame(message)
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
        throw new DisconnectError("ProtocolError", "CONNECT came twice")
    }
  }

  private onConnect(packet: Uint8Array): void {
    const { clients, limits, log, topics } = this.broker
    const level = ControlPackets.protocolLevel(packet)
    if (level % 0x80 < 5) {
      this.queue.reply(ControlPackets.encodeMqtt3Refusal())
      return this.closeWithoutReason("it speaks MQTT 3, and this broker only MQTT 5")
    }
    if (level !== 5) throw new DisconnectError("UnsupportedProtocolVersion", "this broker speaks only MQTT 5")
    const connect = ControlPackets.decode(packet)
    if (connect.cmd !== "connect") throw new DisconnectError("ProtocolError", "the first packet is not CONNECT")
    this.queue.maxPacketSize = connect.properties?.maximumPacketSize ?? Infinity
    this.queue.setReceiveMaximum(connect.properties?.receiveMaximum ?? Infinity)

    const client = this.authenticate(connect)
    if (client === undefined) return
    const will = connect.will && ControlPackets.encodeWill(connect.will)
    if (will !== undefined && !client.mayWrite(new PublishedMessage(will, client, this.broker.timers).levels)) {
      throw new DisconnectError("NotAuthorized", "the will's topic is not allowed")
    }
    const previous = clients.get(client.clientId)
    if (previous === undefined && clients.size >= limits.maxConnections) {
      throw new DisconnectError("QuotaExceeded", `the limit of ${limits.maxConnections} connections is reached`)
    }
    if (previous !== undefined && previous.subscriptions?.client.account !== client.account) {
      throw new DisconnectError("NotAuthorized", "the client id is in use by another user")
    }
    previous?.disconnect("closed connections", new DisconnectError("SessionTakenOver", "the client id connected again"))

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
      throw new DisconnectError("BadAuthenticationMethod", "enhanced authentication is not supported")
    }
    const grant = this.access.login(username, password)
    if (grant !== undefined) return new Principal(clientId || crypto.randomUUID().replaceAll("-", ""), username, grant)
    const refusal = new DisconnectError("BadUserNameOrPassword", "the user name or the password is wrong")
    const login = username === undefined ? " with no user name" : ` as ${quote(username)}`
    this.disconnect("refused connections", refusal, login)
    return undefined
  }

  /** Sets one timer for each keep-alive period, rather than resetting one at each packet. */
  private checkKeepAlive(timeout: number): void {
    const { timers } = this.broker
    const left = timeout - this.liveness.silentMillis
    if (left <= 0) {
      return this.disconnect("closed connections", new DisconnectError("KeepAliveTimeout", "the client fell silent"))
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
    if (error instanceof MalformedPacket) return new DisconnectError("MalformedPacket", error.message)
    this.broker.log.warn("internal errors", () => String(error instanceof Error ? error.stack : error))
    return new DisconnectError("UnspecifiedError", "the broker failed on a packet")
  }

  private sendReason(error: DisconnectError): void {
    this.queue.reply(ControlPackets.encodeReason(this.subscriptions !== undefined, error, this.queue.maxPacketSize))
  }

  private disconnect(kind: LogKind, error: DisconnectError, detail: string = ""): void {
    if (this.isClosed) return
    const action = this.subscriptions === undefined ? "refused" : "disconnected"
    this.broker.log.warn(kind, () =>
      `${action} ${this.name}${detail} with ${describeReason(ReasonCode[error.reason])}: ${error.message}`)
    this.sendReason(error)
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
    const { clients, connections, log, timers, topics } = this.broker
    const wasClean = reasonCode !== undefined && reasonCode < ReasonCode.UnspecifiedError
    const { sent, unsent } = this.queue.close()
    // A worker that stops with unfinished requests uses this code, and has counted them itself.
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
  new DisconnectError("PacketTooLarge", `a packet is over the limit of ${limit} bytes`)

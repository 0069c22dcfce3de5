import { quote } from "../internal/SafeText.js"
import type { Timer, Timers } from "../internal/Timers.js"
import { MalformedPacket } from "../Mqtt/Packet/DataTypes.js"
import { PacketFramer } from "../Mqtt/Packet/PacketFramer.js"
import { decodePuback, PUBACK, PUBLISH, typeOf } from "../Mqtt/Packet/Publish.js"
import { describeReason, ReasonCode } from "../Mqtt/Packet/ReasonCode.js"
import type { Socket, SocketEvents } from "../Mqtt/Socket/Socket.js"
import { describeClient, type BrokerLog, type Kind } from "./BrokerLog.js"
import { Liveness } from "./ClientLiveness.js"
import { Session } from "./ClientSubscriptions.js"
import * as ControlPackets from "./ControlPackets.js"
import { type Budget, Outbox } from "./DeliveryQueue.js"
import { LINGER, MAX_CONNECT_SIZE, MAX_CONTROL_SIZE, type Resolved } from "./Limits.js"
import { Violation } from "./ProtocolViolation.js"
import { Message } from "./PublishedMessage.js"
import { Mark } from "./RpcProperties.js"
import type { Job } from "./SharedSubscription.js"
import { type Access, Principal } from "./TopicAcl.js"
import type { Router } from "./TopicDispatch.js"

/** What the connections of one engine share. */
export interface Hub {
  readonly limits: Resolved
  readonly timers: Timers
  readonly journal: BrokerLog
  readonly router: Router
  readonly budget: Budget
  readonly connections: Set<ClientConnection>
  /** Those past CONNECT, by client id. */
  readonly clients: Map<string, ClientConnection>
}

const CONNECT_HEADER = 0x10

/** One socket, from its first byte to its end. */
export class ClientConnection implements SocketEvents {
  private readonly framer: PacketFramer
  private readonly outbox: Outbox
  private session: Session | undefined
  private will: Uint8Array | undefined
  /** The deadline for CONNECT, then for keep-alive, then for the socket to close. */
  private timer: Timer
  private readonly liveness: Liveness
  private isClosed: boolean = false

  constructor(private readonly hub: Hub, private readonly socket: Socket, private readonly access: Access) {
    const { budget, limits, timers } = hub
    const firstLimit = Math.min(MAX_CONNECT_SIZE, limits.maxPacketSize)
    this.framer = new PacketFramer(firstLimit, (packet, size) => this.onPacket(packet, size))
    this.liveness = new Liveness(timers, socket, () => this.outbox.pump())
    this.outbox = new Outbox(socket, limits, budget, this.liveness, () =>
      this.expel("slow readers", new Violation(ReasonCode.QuotaExceeded, "the client reads too slowly")))
    this.timer = timers.after(limits.connectTimeout, () =>
      socket.defer(() => this.session === undefined && this.hangUp("no CONNECT came in time")))
  }

  onData(chunk: Uint8Array): void {
    if (this.isClosed || chunk.length === 0) return
    const isFirst = this.liveness.heardAt === undefined
    if (isFirst && chunk[0] !== CONNECT_HEADER) return this.hangUp("it did not begin with CONNECT")
    this.liveness.heardAt = this.hub.timers.now()
    try {
      this.framer.push(chunk)
    } catch (error) {
      const kind = this.session === undefined ? "refused connections" : "closed connections"
      this.expel(kind, this.explain(error))
    }
  }

  onDrain(): void {
    this.outbox.pump()
  }

  onClose(): void {
    this.close()
    this.timer.cancel()
  }

  /** Nobody is left to hear a will or to take over a message, so neither happens. Returns the jobs it never got. */
  shutDown(): ReadonlyArray<Job> {
    if (this.session !== undefined) {
      this.sayFarewell(new Violation(ReasonCode.ServerShuttingDown, "the broker is stopping"))
    }
    this.isClosed = true
    const { unsent } = this.outbox.close()
    this.socket.end()
    return unsent
  }

  private onPacket(packet: Uint8Array, size: number): void {
    if (this.isClosed) return
    const { session } = this
    if (packet.length < size) throw tooLarge(this.framer.limit)
    if (session === undefined) return this.onConnect(packet)

    const type = typeOf(packet)
    if (type === PUBLISH) {
      const message = new Message(packet, session.client, this.hub.timers)
      if ((message.marks & Mark.firstFrame) !== 0) this.outbox.onFirstFrame(message)
      const reasonCode = this.hub.router.publish(message)
      if (message.qos === 1) this.outbox.confirm(message.packetId, reasonCode)
      return
    }
    if (type === PUBACK) return this.outbox.acknowledge(decodePuback(packet).packetId)

    if (size > MAX_CONTROL_SIZE) throw tooLarge(MAX_CONTROL_SIZE)
    const control = ControlPackets.decode(packet)
    switch (control.cmd) {
      case "subscribe":
        return session.subscribe(control)
      case "unsubscribe":
        return session.unsubscribe(control)
      case "pingreq":
        this.liveness.trust()
        return this.outbox.reply(ControlPackets.encode({ cmd: "pingresp" }))
      case "disconnect":
        if (!control.reasonCode) this.will = undefined
        return this.close(control.reasonCode ?? ReasonCode.Success)
      case "connect":
        throw new Violation(ReasonCode.ProtocolError, "CONNECT came twice")
    }
  }

  private onConnect(packet: Uint8Array): void {
    const { clients, journal, limits, router } = this.hub
    const level = ControlPackets.protocolLevel(packet)
    if (level % 0x80 < 5) {
      this.outbox.reply(ControlPackets.encodeOldRefusal())
      return this.hangUp("it speaks MQTT 3, and this broker only MQTT 5")
    }
    if (level !== 5) throw new Violation(ReasonCode.UnsupportedProtocolVersion, "this broker speaks only MQTT 5")
    const connect = ControlPackets.decode(packet)
    if (connect.cmd !== "connect") throw new Violation(ReasonCode.ProtocolError, "the first packet is not CONNECT")
    this.outbox.maxPacketSize = connect.properties?.maximumPacketSize ?? Infinity
    this.outbox.setReceiveMaximum(connect.properties?.receiveMaximum ?? Infinity)

    const client = this.authenticate(connect)
    if (client === undefined) return
    const will = connect.will && ControlPackets.encodeWill(connect.will)
    if (will !== undefined && !client.mayWrite(new Message(will, client, this.hub.timers).levels)) {
      throw new Violation(ReasonCode.NotAuthorized, "the will's topic is not allowed")
    }
    const previous = clients.get(client.clientId)
    if (previous === undefined && clients.size >= limits.maxConnections) {
      throw new Violation(ReasonCode.QuotaExceeded, `the limit of ${limits.maxConnections} connections is reached`)
    }
    if (previous !== undefined && previous.session?.client.account !== client.account) {
      throw new Violation(ReasonCode.NotAuthorized, "the client id is in use by another user")
    }
    previous?.expel("closed connections", new Violation(ReasonCode.SessionTakenOver, "the client id connected again"))

    clients.set(client.clientId, this)
    this.session = new Session(client, this.outbox, router, journal)
    this.will = will
    this.framer.limit = limits.maxPacketSize
    this.timer.cancel()
    if (connect.keepalive) this.watch((this.liveness.keepAliveMillis = connect.keepalive * 1000) * 1.5)
    // What is left out has the right default: retain, wildcards, identifiers and sharing work, and aliases do not.
    const properties = { sessionExpiryInterval: 0, maximumQoS: 1, maximumPacketSize: limits.maxPacketSize }
    this.outbox.reply(ControlPackets.encode({
      cmd: "connack",
      sessionPresent: false,
      reasonCode: ReasonCode.Success,
      properties: connect.clientId === "" ? { ...properties, assignedClientIdentifier: client.clientId } : properties
    }))
    journal.debug(`${this.name} connected`)
  }

  /** Ends the connection where the login is refused. */
  private authenticate({ clientId, password, properties, username }: ControlPackets.Connect): Principal | undefined {
    if (properties?.authenticationMethod !== undefined) {
      throw new Violation(ReasonCode.BadAuthenticationMethod, "enhanced authentication is not supported")
    }
    const grant = this.access.login(username, password)
    if (grant !== undefined) return new Principal(clientId || crypto.randomUUID().replaceAll("-", ""), username, grant)
    const refusal = new Violation(ReasonCode.BadUserNameOrPassword, "the user name or the password is wrong")
    this.expel("refused connections", refusal, username === undefined ? " with no user name" : ` as ${quote(username)}`)
    return undefined
  }

  /** One timer a period, not one a packet. */
  private watch(patience: number): void {
    const { timers } = this.hub
    const left = patience - this.liveness.silentMillis
    if (left <= 0) {
      return this.expel("closed connections", new Violation(ReasonCode.KeepAliveTimeout, "the client fell silent"))
    }
    // Deferred, so that after a stall of this process the sockets are read before anyone is judged silent.
    this.timer = timers.after(left, () => this.socket.defer(() => this.isClosed || this.watch(patience)))
  }

  private get name(): string {
    const who = this.session === undefined ? "a connection" : describeClient(this.session.client)
    return this.access.peer === undefined ? who : `${who} from ${this.access.peer}`
  }

  private explain(error: unknown): Violation {
    if (error instanceof Violation) return error
    if (error instanceof MalformedPacket) return new Violation(ReasonCode.MalformedPacket, error.message)
    this.hub.journal.warn("internal errors", () => String(error instanceof Error ? error.stack : error))
    return new Violation(ReasonCode.UnspecifiedError, "the broker failed on a packet")
  }

  private sayFarewell(reason: Violation): void {
    this.outbox.reply(ControlPackets.encodeFarewell(this.session !== undefined, reason, this.outbox.maxPacketSize))
  }

  private expel(kind: Kind, reason: Violation, detail: string = ""): void {
    if (this.isClosed) return
    const action = this.session === undefined ? "refused" : "disconnected"
    this.hub.journal.warn(kind, () =>
      `${action} ${this.name}${detail} with ${describeReason(reason.reasonCode)}: ${reason.message}`)
    this.sayFarewell(reason)
    this.close()
  }

  /** For a peer that could not read an MQTT 5 reason. */
  private hangUp(why: string): void {
    if (this.isClosed) return
    this.hub.journal.warn("refused connections", () => `refused ${this.name}: ${why}`)
    this.close()
  }

  /** `reasonCode` is that of the client's DISCONNECT. */
  private close(reasonCode?: number): void {
    if (this.isClosed) return
    this.isClosed = true
    const { clients, connections, journal, router, timers } = this.hub
    const wasClean = reasonCode !== undefined && reasonCode < ReasonCode.UnspecifiedError
    const { sent, unsent } = this.outbox.close()
    // That is how a worker leaves with work undone.
    if (reasonCode === ReasonCode.DisconnectWithWill) for (const job of sent) job.isCounted = true
    this.socket.end()
    this.timer.cancel()
    this.timer = timers.after(LINGER, () => this.socket.destroy())
    connections.delete(this)

    const { session, will } = this
    if (session === undefined) return
    clients.delete(session.client.clientId)
    session.end([...sent, ...unsent], wasClean)
    if (will !== undefined) router.publish(new Message(will, session.client, timers))
    journal.debug(`${this.name} ${wasClean ? "disconnected" : "is gone"}`)
  }
}

const tooLarge = (limit: number): Violation =>
  new Violation(ReasonCode.PacketTooLarge, `a packet is over the limit of ${limit} bytes`)

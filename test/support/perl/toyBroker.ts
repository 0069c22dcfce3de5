import { Effect } from "effect"
import mqttPacket, { type IPublishPacket, type Packet } from "mqtt-packet"
import { type AddressInfo, createServer, type Socket } from "node:net"
import { matches, parseFilter } from "../../../src/Bus/Mqtt/Packet/Topic.js"

interface Subscriber {
  socket: Socket
  qos: number
  id: number | undefined
}

/**
 * Stands in for Perl's ToyBroker, on loopback. It reads a will as the login, and answers a wrong login with nothing. It
 * deals a group's messages in turn, heeds no Receive Maximum, and never says that nobody is subscribed.
 */
export const toyBroker = (users: Record<string, string>, options: { closesUnanswered?: boolean } = {}) =>
  Effect.gen(function* () {
    const sockets = new Set<Socket>()
    const byFilter = new Map<string, Array<Subscriber>>()
    const state = { port: 0, url: "", unanswered: 0 }
    let lastId = 0

    const send = (socket: Socket, packet: Packet) =>
      socket.writable && socket.write(mqttPacket.generate(packet, { protocolVersion: 5 }))

    const leave = (socket: Socket, filter: string) =>
      byFilter.set(filter, byFilter.get(filter)?.filter((each) => each.socket !== socket) ?? [])

    const deal = (message: IPublishPacket) => {
      for (const [filter, all] of byFilter) {
        const { group, pattern } = parseFilter(filter)
        if (all.length === 0 || !matches(pattern, message.topic)) continue
        if (group !== undefined) all.unshift(all.pop()!)
        for (const { id, qos, socket } of group === undefined ? all : all.slice(0, 1)) {
          const properties = { ...message.properties, ...id && { subscriptionIdentifier: id } }
          const messageId = lastId = lastId % 0xffff + 1
          send(socket, { ...message, qos: qos && message.qos, retain: false, messageId, properties })
        }
      }
    }

    const onPacket = (socket: Socket, packet: Packet) => {
      const { messageId } = packet
      if (packet.cmd === "connect") {
        if (packet.will === undefined && users[packet.username ?? ""] === String(packet.password)) {
          return send(socket, { cmd: "connack", sessionPresent: false, reasonCode: 0, properties: { maximumQoS: 1 } })
        }
        state.unanswered++
        if (options.closesUnanswered) socket.end()
      } else if (packet.cmd === "subscribe") {
        for (const { qos, topic } of packet.subscriptions) {
          leave(socket, topic).get(topic)!.push({ socket, qos, id: packet.properties?.subscriptionIdentifier })
        }
        send(socket, { cmd: "suback", messageId, granted: packet.subscriptions.map(({ qos }) => qos) })
      } else if (packet.cmd === "unsubscribe") {
        for (const filter of packet.unsubscriptions) leave(socket, filter)
        send(socket, { cmd: "unsuback", messageId, granted: packet.unsubscriptions.map(() => 0) })
      } else if (packet.cmd === "publish") {
        if (packet.qos === 1) send(socket, { cmd: "puback", messageId, reasonCode: 0 })
        deal(packet)
      } else if (packet.cmd === "pingreq") send(socket, { cmd: "pingresp" })
      else if (packet.cmd === "disconnect") socket.end()
    }

    const server = createServer((socket) => {
      const parser = mqttPacket.parser({ protocolVersion: 5 }).on("packet", (packet) => onPacket(socket, packet))
      sockets.add(socket)
      socket.setNoDelay(true).on("data", (chunk) => parser.parse(chunk)).on("error", () => {}).on("close", () => {
        sockets.delete(socket)
        for (const filter of byFilter.keys()) leave(socket, filter)
      })
    })
    yield* Effect.acquireRelease(
      Effect.async<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => (server.close(), sockets.forEach((socket) => socket.destroy())))
    )
    state.port = (server.address() as AddressInfo).port
    state.url = `mqtt://127.0.0.1:${state.port}`
    return state
  })

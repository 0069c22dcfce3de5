import { Effect } from "effect"
import mqttPacket, { type Packet } from "mqtt-packet"
import { connect, createServer, type Socket } from "node:net"

export interface Hop {
  /** Numbers the connections from 0. */
  readonly connection: number
  readonly toBroker: boolean
  readonly packet: Packet
}

/**
 * Stands between clients and a broker on loopback, and records each packet. `tamper` may return another packet to
 * pass on, or null to drop it. It can pass a dropped packet on later, with `pass`.
 */
export const proxy = (port: number) =>
  Effect.gen(function* () {
    const sockets = new Set<Socket>()
    const clients = new Set<Socket>()
    const state = {
      url: "",
      hops: [] as Array<Hop>,
      connections: 0,
      tamper: (_hop: Hop, _pass: () => void): Packet | null | void => {},
      /** Ends every connection, with no DISCONNECT. */
      cut: () => sockets.forEach((socket) => socket.destroy()),
      /** Ends the clients' side alone: to the broker, the old connections are still there. */
      sever: () => clients.forEach((socket) => socket.removeAllListeners("close").destroy()),
      open: () => sockets.size
    }
    const relay = (from: Socket, to: Socket, connection: number, toBroker: boolean) => {
      const parser = mqttPacket.parser({ protocolVersion: 5 }).on("packet", (packet) => {
        const hop = { connection, toBroker, packet }
        state.hops.push(hop)
        const send = (sent: Packet) => to.writable && to.write(mqttPacket.generate(sent, { protocolVersion: 5 }))
        const passed = state.tamper(hop, () => send(packet))
        if (passed !== null) send(passed ?? packet)
      })
      sockets.add(from)
      from.setNoDelay(true).on("data", (chunk) => parser.parse(chunk)).on("error", () => {}).on("close", () => {
        sockets.delete(from)
        to.end()
      })
    }
    const server = createServer((client) => {
      const broker = connect(port, "127.0.0.1")
      clients.add(client)
      relay(client, broker, state.connections, true)
      relay(broker, client, state.connections++, false)
    })
    yield* Effect.acquireRelease(
      Effect.async<void>((resume) => void server.listen(0, "127.0.0.1", () => resume(Effect.void))),
      () => Effect.sync(() => (server.close(), state.cut()))
    )
    state.url = `mqtt://127.0.0.1:${(server.address() as { port: number }).port}`
    return state
  })

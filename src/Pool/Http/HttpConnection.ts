/** HTTP connections. Node's server only parses here: it does not listen, so the time limits are ours. */
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import * as Http from "node:http"
import type { Socket } from "node:net"
import type * as GatewayRoutes from "../Services/Gateway/GatewayRoutes.js"
import type { Settings } from "../Services/Gateway/GatewaySettings.js"
import { SocketTimer, type Fork, type Serve } from "./ConnectionServer.js"
import type * as CrossSiteCheck from "./CrossSiteCheck.js"
import * as MemoryLimits from "./MemoryLimits.js"
import { RequestBody } from "./RequestBody.js"

/** Node announces this to clients, and closes an idle connection a second later. */
const KEEP_ALIVE_MILLIS = 5_000

/** Requests that one connection may send ahead of their responses. */
const MAX_PIPELINED = 64

/** How long the rest of a refused body is read for. Closing on unread bytes would destroy the response on its way. */
const LINGER_MILLIS = 1_000

/** Node keeps a header in a list and in a table. */
const headerBytes = (text: string): number => 64 + MemoryLimits.ofText(text.length)

type Limits = Pick<Settings, "maxRequestSize" | "readMillis">

const bodyOf = (request: Http.IncomingMessage, settings: Limits): Effect.Effect<Uint8Array, GatewayRoutes.BodyFault> =>
  Effect.async((resume) => {
    const body = new RequestBody(settings.maxRequestSize)
    const stop = (): Uint8Array => (clearTimeout(timer), request.off("data", onData).off("end", onEnd), body.take())
    const fail = (fault: GatewayRoutes.BodyFault | undefined): void => void (fault && (stop(), resume(Effect.fail(fault))))
    const onData = (part: Uint8Array): void => fail(body.add(part))
    const onEnd = (): void => resume(Effect.succeed(stop()))
    const timer = setTimeout(fail, settings.readMillis, "too slow")
    request.on("data", onData).on("end", onEnd)
    return Effect.sync(stop)
  })

/** A request, until its response has left. */
interface Exchange {
  readonly cancel: () => void
  readonly reservation: MemoryLimits.Reservation
  isAnswered: boolean
}

interface State {
  readonly alarm: SocketTimer
  /** In the order in which they came. */
  readonly exchanges: Array<Exchange>
  drain: "no" | "with a successor" | "alone"
}

export const make = (
  settings: Limits,
  handle: (request: GatewayRoutes.Request) => Effect.Effect<GatewayRoutes.Response>,
  fork: Fork
): Serve => {
  const { readMillis } = settings
  const states = new WeakMap<Socket, State>()

  const server = Http.createServer({ keepAliveTimeout: KEEP_ALIVE_MILLIS }, (request, response) => {
    const { socket } = request
    const state = states.get(socket)!
    const { exchanges } = state
    // A refusal would have to wait in memory too, behind the responses before it.
    const isOverLimit = exchanges.length >= MAX_PIPELINED || !MemoryLimits.heap.hasRoomForResponse(0)
    if (socket.destroyed || (exchanges.length > 0 && isOverLimit)) return void socket.destroy()
    if (exchanges.length === 0) state.alarm.clear()
    const reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
    reservation.resize(request.rawHeaders.reduce((bytes, text) => bytes + headerBytes(text), headerBytes(request.url!)))
    const exchange = { cancel: () => fiber.unsafeInterruptAsFork(FiberId.none), reservation, isAnswered: false }
    exchanges.push(exchange)
    /** Responses leave in order, and the client has a time for each. */
    const awaitReader = (): void => state.alarm.set(readMillis + LINGER_MILLIS, () => socket.destroy())
    const send = ({ headers, status, text }: GatewayRoutes.Response): void => {
      if (socket.destroyed) return
      const length = status === 204 ? {} : { "content-length": Buffer.byteLength(text) }
      const isLast = state.drain !== "no" && exchanges.length === 1
      response.writeHead(status, { ...headers, ...length, ...isLast && { connection: "close" } })
      reservation.resize(reservation.bytes + MemoryLimits.ofText(text.length))
      exchange.isAnswered = true
      if (exchanges[0] === exchange) awaitReader()
      if (request.complete || headers.connection !== "close") return void response.end(text)
      response.write(text)
      const timer = setTimeout(() => response.end(), LINGER_MILLIS)
      request.resume().once("close", () => void (clearTimeout(timer), response.end()))
    }
    response.once("finish", () => {
      reservation.release()
      exchanges.shift()
      if (exchanges.length > 0) return exchanges[0]!.isAnswered ? awaitReader() : state.alarm.clear()
      // For the next request's headers: sent byte by byte, they would keep Node's own timeout from running out.
      state.alarm.set(state.drain === "alone" ? 0 : KEEP_ALIVE_MILLIS + readMillis, () => socket.destroySoon())
    })
    const fiber = fork(Effect.map(handle({
      method: request.method!,
      url: request.url!,
      // Only Set-Cookie comes as a list.
      headers: request.headers as CrossSiteCheck.Headers,
      peer: socket.remoteAddress,
      body: bodyOf(request, settings)
    }), send))
  })

  return (socket) => {
    const state: State = { alarm: new SocketTimer(socket), exchanges: [], drain: "no" }
    states.set(socket, state)
    state.alarm.set(readMillis, () => socket.destroy())
    socket.once("close", () => {
      for (const { cancel, reservation } of state.exchanges) {
        cancel()
        reservation.release()
      }
    })
    server.emit("connection", socket)
    return {
      backlog: 0,
      drain: (hasSuccessor) => {
        state.drain = hasSuccessor ? "with a successor" : "alone"
        if (!hasSuccessor && state.exchanges.length === 0) socket.destroySoon()
      }
    }
  }
}

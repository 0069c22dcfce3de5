/** Serves HTTP on accepted sockets. Node's server only parses here and does not listen, so the time limits are ours. */
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import * as Http from "node:http"
import type { Socket } from "node:net"
import type { Fork, Serve } from "./ConnectionAcceptor.js"
import type { Headers, Request, Response } from "./HttpMessage.js"
import * as MemoryLimits from "./MemoryLimits.js"
import { type BodyError, type Limits, RequestBody } from "./RequestBody.js"
import { SocketTimer } from "./SocketTimer.js"

/** Node announces this to clients, and closes an idle connection a second later. */
const KEEP_ALIVE_MILLIS = 5_000

/** Requests that one connection may send ahead of their responses. */
const MAX_PIPELINED = 64

/** How long the rest of a refused body is read for. Closing with unread bytes may lose the client the response. */
const LINGER_MILLIS = 1_000

/** Node keeps a header in a list and in a table. */
const headerBytes = (text: string): number => 64 + MemoryLimits.ofText(text.length)

const bodyOf = (request: Http.IncomingMessage, limits: Limits): Effect.Effect<Uint8Array, BodyError> =>
  Effect.async((resume) => {
    const body = new RequestBody(limits.maxRequestSize)
    const stop = (): Uint8Array => (clearTimeout(timer), request.off("data", onData).off("end", onEnd), body.take())
    const fail = (error: BodyError | undefined): void => void (error && (stop(), resume(Effect.fail(error))))
    const onData = (part: Uint8Array): void => fail(body.add(part))
    const onEnd = (): void => resume(Effect.succeed(stop()))
    const timer = setTimeout(fail, limits.readMillis, "too slow")
    request.on("data", onData).on("end", onEnd)
    return Effect.sync(stop)
  })

/** A request, until its response has been sent. */
interface Exchange {
  readonly cancel: () => void
  readonly reservation: MemoryLimits.Reservation
  isAnswered: boolean
}

interface State {
  readonly fork: Fork
  readonly timeout: SocketTimer
  /** In the order in which they came. */
  readonly exchanges: Array<Exchange>
  drain: "no" | "with a successor" | "alone"
}

export const make = (limits: Limits, handle: (request: Request) => Effect.Effect<Response>): Serve => {
  const { readMillis } = limits
  const states = new WeakMap<Socket, State>()

  const server = Http.createServer({ keepAliveTimeout: KEEP_ALIVE_MILLIS }, (request, response) => {
    const { socket } = request
    const state = states.get(socket)!
    const { exchanges, fork, timeout } = state
    // A refusal would have to wait in memory too, behind the responses before it.
    const isOverLimit = exchanges.length >= MAX_PIPELINED || !MemoryLimits.hasRoomForResponse(0)
    if (socket.destroyed || (exchanges.length > 0 && isOverLimit)) return void socket.destroy()
    if (exchanges.length === 0) timeout.clear()
    const reservation = new MemoryLimits.Reservation(MemoryLimits.heap)
    reservation.resize(request.rawHeaders.reduce((bytes, text) => bytes + headerBytes(text), headerBytes(request.url!)))
    const exchange = { cancel: () => fiber.unsafeInterruptAsFork(FiberId.none), reservation, isAnswered: false }
    exchanges.push(exchange)
    /** Responses are sent in order, and the client gets the time limit anew for each. */
    const awaitReader = (): void => timeout.set(readMillis + LINGER_MILLIS, () => socket.destroy())
    const send = ({ headers, status, text }: Response): void => {
      if (socket.destroyed) return
      const length = status === 204 ? {} : { "content-length": Buffer.byteLength(text) }
      const isLast = state.drain !== "no" && exchanges.length === 1
      response.writeHead(status, Object.assign({}, headers, length, isLast && { connection: "close" }))
      reservation.add(MemoryLimits.ofText(text.length))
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
      if (exchanges.length > 0) return exchanges[0]!.isAnswered ? awaitReader() : timeout.clear()
      // For the next request's headers: sent byte by byte, they would keep Node's own timeout from running out.
      timeout.set(state.drain === "alone" ? 0 : KEEP_ALIVE_MILLIS + readMillis, () => socket.destroySoon())
    })
    const fiber = fork(Effect.map(handle({
      method: request.method!,
      url: request.url!,
      // Only Set-Cookie comes as a list.
      headers: request.headers as Headers,
      peer: socket.remoteAddress,
      body: bodyOf(request, limits)
    }), send))
  })

  return (socket, fork) => {
    const state: State = { fork, timeout: new SocketTimer(socket), exchanges: [], drain: "no" }
    states.set(socket, state)
    state.timeout.set(readMillis, () => socket.destroy())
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

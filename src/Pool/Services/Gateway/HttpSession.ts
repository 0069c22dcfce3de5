/** HTTP connections. Node's server only parses here: it does not listen, so the time limits are ours. */
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import * as Http from "node:http"
import type { Socket } from "node:net"
import { concat } from "../../../Bus/Wire/Bytes.js"
import type * as Guard from "./Guard.js"
import { Alarm, type Fork, type Serve } from "./Session.js"
import type { Settings } from "./Settings.js"
import type * as Web from "./Web.js"

/** Node announces this to clients, and closes an idle connection a second later. */
const KEEP_ALIVE_MILLIS = 5_000

/** Requests that one connection may send ahead of their responses. */
const MAX_PIPELINED = 64

/** How long the rest of a refused body is read for. Closing on unread bytes would destroy the response on its way. */
const LINGER_MILLIS = 1_000

type Limits = Pick<Settings, "maxRequestSize" | "readMillis">

const bodyOf = (request: Http.IncomingMessage, settings: Limits): Effect.Effect<Uint8Array, Web.BodyFault> =>
  Effect.async((resume) => {
    const parts: Array<Uint8Array> = []
    let size = 0
    const stop = (): void => void (clearTimeout(timer), request.off("data", onData))
    const fail = (fault: Web.BodyFault): void => void (stop(), resume(Effect.fail(fault)))
    const onData = (part: Uint8Array): void =>
      (size += part.length) > settings.maxRequestSize ? fail("too large") : void parts.push(part)
    const timer = setTimeout(fail, settings.readMillis, "too slow")
    request.on("data", onData).once("end", () => void (stop(), resume(Effect.sync(() => concat(parts, size)))))
    return Effect.sync(stop)
  })

interface State {
  readonly alarm: Alarm
  readonly cancels: Set<() => void>
  drain: "no" | "with a successor" | "alone"
}

export const make = (
  settings: Limits,
  handle: (request: Web.Request) => Effect.Effect<Web.Response>,
  fork: Fork
): Serve => {
  const { readMillis } = settings
  const states = new WeakMap<Socket, State>()

  const server = Http.createServer({ keepAliveTimeout: KEEP_ALIVE_MILLIS }, (request, response) => {
    const { socket } = request
    const state = states.get(socket)!
    if (state.cancels.size >= MAX_PIPELINED) return void socket.destroy()
    state.alarm.clear()
    const send = ({ headers, status, text }: Web.Response): void => {
      const length = status === 204 ? {} : { "content-length": Buffer.byteLength(text) }
      const isLast = state.drain !== "no" && state.cancels.size === 1
      response.writeHead(status, { ...headers, ...length, ...isLast && { connection: "close" } })
      if (state.cancels.size === 1) state.alarm.set(readMillis + LINGER_MILLIS, () => socket.destroy())
      if (request.complete || headers.connection !== "close") return void response.end(text)
      response.write(text)
      const timer = setTimeout(() => response.end(), LINGER_MILLIS)
      request.resume().once("close", () => void (clearTimeout(timer), response.end()))
    }
    const cancel = (): void => fiber.unsafeInterruptAsFork(FiberId.none)
    state.cancels.add(cancel)
    response.once("finish", () => {
      state.cancels.delete(cancel)
      if (state.cancels.size > 0) return
      // For the next request's headers: sent byte by byte, they would keep Node's own timeout from running out.
      state.alarm.set(state.drain === "alone" ? 0 : KEEP_ALIVE_MILLIS + readMillis, () => socket.destroySoon())
    })
    const fiber = fork(Effect.map(handle({
      method: request.method!,
      url: request.url!,
      // Only Set-Cookie comes as a list.
      headers: request.headers as Guard.Headers,
      peer: socket.remoteAddress,
      body: bodyOf(request, settings)
    }), send))
  })

  return (socket) => {
    const state: State = { alarm: new Alarm(socket), cancels: new Set(), drain: "no" }
    states.set(socket, state)
    state.alarm.set(readMillis, () => socket.destroy())
    socket.once("close", () => state.cancels.forEach((cancel) => cancel()))
    server.emit("connection", socket)
    return {
      drain: (hasSuccessor) => {
        state.drain = hasSuccessor ? "with a successor" : "alone"
        if (!hasSuccessor && state.cancels.size === 0) socket.destroySoon()
      }
    }
  }
}

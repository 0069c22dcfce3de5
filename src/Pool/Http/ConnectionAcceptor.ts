/** Accepts a bounded number of connections on any number of listeners, and drains them when its scope ends. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { Socket } from "node:net"
import type { ListenError } from "../../Bus/ListenError.js"
import * as PoolApi from "../Services/PoolApi.js"
import { ScopedFibers } from "./ScopedFibers.js"

/** Starts a fiber that ends with the server at the latest. */
export type Fork = (effect: Effect.Effect<void>) => Fiber.RuntimeFiber<void>

export interface Connection {
  /**
   * Answers the requests that have arrived, and then closes. If another process takes over the port, it first gives the
   * client time to move there, since a request that is sent while the connection closes would be lost.
   */
  drain(hasSuccessor: boolean): void
  /** How many messages it has read, and not started. */
  readonly backlog: number
}

export type Serve = (socket: Socket, fork: Fork) => Connection

export interface Options {
  readonly maxConnections: number
  /** Runs for each connection that is refused for that limit. */
  readonly onRefused?: Effect.Effect<void>
  /** Whether clients get time to move to the process that takes over the port. */
  readonly letsClientsMove: boolean
  /** Puts a time limit on the wait for `allClosed`. Connections that are still open then are destroyed. */
  readonly limitDrain: (allClosed: Effect.Effect<void>, backlog: () => number) => Effect.Effect<unknown>
}

/** Adds a listener, and succeeds with its address. */
export type Listen = (name: string, address: PoolApi.Address, serve: Serve) => Effect.Effect<string, ListenError>

export const make = (options: Options): Effect.Effect<Listen, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { fork } = yield* ScopedFibers.make
    const listeners: Array<PoolApi.Listener> = []
    const open = new Map<Socket, Connection>()
    const allClosed = Effect.unsafeMakeLatch(true)

    const accept = (serve: Serve) => (socket: Socket): void => {
      socket.on("error", () => {})
      if (open.size >= options.maxConnections) {
        socket.destroy()
        return void fork(options.onRefused ?? Effect.void)
      }
      allClosed.unsafeClose()
      open.set(socket, serve(socket.setNoDelay(true), fork))
      socket.resume().once("close", () => open.delete(socket) && open.size === 0 && allClosed.unsafeOpen())
    }

    yield* Effect.addFinalizer(Effect.fnUntraced(function* () {
      const hasSuccessor = (yield* Effect.forEach(listeners, ({ release }) => release)).includes(true)
      for (const connection of open.values()) connection.drain(hasSuccessor && options.letsClientsMove)
      yield* options.limitDrain(allClosed.await, () => [...open.values()].reduce((sum, each) => sum + each.backlog, 0))
      for (const socket of open.keys()) socket.destroy()
    }))

    return (name, address, serve) =>
      Effect.uninterruptible(Effect.map(PoolApi.listen(name, address, accept(serve)), (listener) => {
        listeners.push(listener)
        return listener.at
      }))
  })

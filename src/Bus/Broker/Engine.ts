/** The broker without its listeners. It does no I/O of its own, and all its time comes from Effect's `Clock`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Timers } from "../internal/Timers.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"
import { BrokerLog } from "./BrokerLog.js"
import { ClientConnection, type Hub } from "./ClientConnection.js"
import { Budget } from "./DeliveryQueue.js"
import { type Limits, resolve, type Resolved } from "./Limits.js"
import { type Access, open } from "./TopicAcl.js"
import { Router } from "./TopicDispatch.js"

export type { Access, Limits }

export interface Engine {
  readonly limits: Resolved
  readonly journal: BrokerLog
  /** Serves a socket until either side ends it. Without `access`, anyone may do anything. */
  accept(socket: Socket, access?: Access): void
}

/** Closing the scope sends every client DISCONNECT and ends its socket. A limit out of range is a defect. */
export const make = (options?: Limits): Effect.Effect<Engine, never, Scope.Scope> =>
  Effect.gen(function* () {
    const limits = resolve(options)
    const timers = yield* Timers.make
    const journal = new BrokerLog(yield* Effect.runtime<never>(), timers)
    const router = new Router(limits, timers, journal)
    const budget = new Budget()
    const hub: Hub = { limits, timers, journal, router, budget, connections: new Set(), clients: new Map() }
    let isOpen = true

    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        isOpen = false
        router.shutDown([...hub.connections].flatMap((connection) => connection.shutDown()))
        journal.flush()
      })
    )

    const accept = (socket: Socket, access: Access = open): void => {
      if (!isOpen) return socket.destroy()
      const connection = new ClientConnection(hub, socket, access)
      hub.connections.add(connection)
      socket.attach(connection)
    }
    return { limits, journal, accept }
  })

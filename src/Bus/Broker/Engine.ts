/** The broker without its listeners. It does no I/O of its own, and all its time comes from Effect's `Clock`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { Timers } from "../internal/Timers.js"
import type { Socket } from "../Mqtt/Socket/Socket.js"
import { BrokerLog } from "./BrokerLog.js"
import { type BrokerState, ClientConnection } from "./ClientConnection.js"
import { QueueMemory } from "./DeliveryQueue.js"
import { type Limits, resolve, type ResolvedLimits } from "./Limits.js"
import { type Access, allowAll } from "./TopicAcl.js"
import { TopicDispatch } from "./TopicDispatch.js"

export interface Engine {
  readonly limits: ResolvedLimits
  readonly log: BrokerLog
  /** Serves a socket until either side ends it. Without `access`, anyone may do anything. */
  accept(socket: Socket, access?: Access): void
}

/** Closing the scope sends every client DISCONNECT and ends its socket. A limit out of range is a defect. */
export const make = (options?: Limits): Effect.Effect<Engine, never, Scope.Scope> =>
  Effect.gen(function* () {
    const limits = resolve(options)
    const timers = yield* Timers.make
    const log = new BrokerLog(yield* Effect.runtime<never>(), timers)
    const topics = new TopicDispatch(limits, timers, log)
    const memory = new QueueMemory()
    const broker: BrokerState = { limits, timers, log, topics, memory, connections: new Set(), clients: new Map() }
    let isOpen = true

    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        isOpen = false
        topics.shutDown([...broker.connections].flatMap((connection) => connection.shutDown()))
        log.flush()
      })
    )

    const accept = (socket: Socket, access: Access = allowAll): void => {
      if (!isOpen) return socket.destroy()
      const connection = new ClientConnection(broker, socket, access)
      broker.connections.add(connection)
      socket.attach(connection)
    }
    return { limits, log, accept }
  })

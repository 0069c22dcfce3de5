/** The state of the bus's connection, as streams. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Bus } from "./BusService.js"
import type { ConnectionState } from "./ConnectionState.js"
import { currentConnection } from "./Driver.js"
import { StreamBuffer } from "./internal/StreamBuffer.js"

/**
 * A stream of the connection's state now, and then of each change. Use it to log why a connection was lost, or to read
 * the broker's limits. If yes or no is enough, use `Bus.online`.
 */
export const connectionState: Stream.Stream<ConnectionState, never, Bus> = Stream.unwrapScoped(Effect.gen(function* () {
  const connection = yield* currentConnection
  const changes = new StreamBuffer<ConnectionState>()
  yield* connection.watch(() => changes.offer(connection.state, 0))
  changes.offer(connection.state, 0)
  return Stream.orDie(changes.stream((state) => state))
}))

/**
 * A stream of whether the bus is connected: now, and then at each change. Notifications that are sent while it is
 * offline are lost, so use this to show the state to a user, or to fetch what was missed. For the reason, use
 * `Bus.connectionState`.
 */
export const online: Stream.Stream<boolean, never, Bus> = Stream.map(connectionState, (state) => state.online)

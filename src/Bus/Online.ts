/** The state of the bus's connection, as streams. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Bus } from "./BusService.js"
import type { ConnectionState } from "./ConnectionState.js"
import { currentConnection } from "./Driver.js"
import { StreamBuffer } from "./internal/StreamBuffer.js"

/** The connection now, then each change: what the broker's CONNACK said, or why the connection was lost. */
export const connectionState: Stream.Stream<ConnectionState, never, Bus> = Stream.unwrapScoped(Effect.gen(function* () {
  const connection = yield* currentConnection
  const changes = new StreamBuffer<ConnectionState>()
  yield* connection.watch(() => changes.offer(connection.state, 0))
  changes.offer(connection.state, 0)
  return Stream.orDie(changes.stream((state) => state))
}))

/** Whether the bus is connected: the state now, then each change. Notifications sent while it is not are lost. */
export const online: Stream.Stream<boolean, never, Bus> = Stream.map(connectionState, (state) => state.online)

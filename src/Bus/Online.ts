import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Bus } from "./BusService.js"
import { Inbox } from "./Inbox.js"
import * as MqttBus from "./MqttBus.js"

/** Whether the bus is connected: the state now, then each change. Notifications sent while it is not are lost. */
export const online: Stream.Stream<boolean, never, Bus> = Stream.unwrapScoped(Effect.gen(function* () {
  const connection = yield* MqttBus.connection
  const changes = new Inbox<boolean>()
  yield* connection.watch((isOnline) => changes.offer(isOnline, 0))
  changes.offer(connection.isOnline, 0)
  return Stream.orDie(changes.stream((isOnline) => isOnline))
}))

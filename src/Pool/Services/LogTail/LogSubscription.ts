/** The log entries of every bus of the role, as they are published. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { BusError } from "../../../Bus/BusError.js"
import type { BusOptions } from "../../../Bus/BusOptions.js"
import type { Bus } from "../../../Bus/BusService.js"
import * as MqttBus from "../../../Bus/Mqtt/MqttBus.js"
import type { Connection } from "../../../Bus/Mqtt/MqttConnection.js"
import * as OtherBuses from "../../../Worker/internal/OtherBuses.js"
import { LOG_TOPICS } from "./LogFilter.js"

/** Succeeds once it listens on the current bus. The others join when they can, or else go to `onUnreadable`. */
export const listen = (
  onPayload: (payload: Uint8Array) => void,
  onUnreadable: (error: BusError, bus: BusOptions) => Effect.Effect<void>
): Effect.Effect<void, BusError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const collect = (connection: Connection): Effect.Effect<unknown, BusError, Scope.Scope> =>
      connection.listen(LOG_TOPICS, { qos: 0 }, { onMessage: ({ payload }) => onPayload(payload) })
    yield* collect(yield* MqttBus.connection)
    for (const bus of yield* Effect.flatten(OtherBuses.OtherBuses)) {
      yield* OtherBuses.settingsOf(bus).pipe(
        Effect.flatMap(OtherBuses.connect),
        Effect.flatMap(collect),
        Effect.catchAll((error) => onUnreadable(error, bus)),
        Effect.forkScoped
      )
    }
  })

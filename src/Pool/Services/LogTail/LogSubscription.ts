/** Subscribes to the log entries of every bus of the role. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Address from "../../../Bus/Address.js"
import type { Bus, BusError, Options as BusOptions } from "../../../Bus/Bus.js"
import { type Connection, currentConnection } from "../../../Bus/Driver.js"
import { driverFor } from "../../../Bus/DriverSelection.js"
import * as OtherBuses from "../../../Worker/internal/OtherBuses.js"

/** Succeeds once it listens on the current bus. The others join when they can, or else go to `onUnreadable`. */
export const listen = (
  onPayload: (payload: Uint8Array) => void,
  onUnreadable: (error: BusError, bus: BusOptions) => Effect.Effect<void>
): Effect.Effect<void, BusError, Bus | Scope.Scope> =>
  Effect.gen(function* () {
    const collect = (connection: Connection): Effect.Effect<unknown, BusError, Scope.Scope> =>
      connection.consume(Address.make("log", [Address.WILDCARD]), {}, ({ payload }) => onPayload(payload))
    yield* collect(yield* currentConnection)
    for (const bus of yield* Effect.flatten(OtherBuses.OtherBuses)) {
      yield* driverFor(bus).pipe(
        Effect.flatMap(OtherBuses.connect),
        Effect.flatMap(collect),
        Effect.catchAll((error) => onUnreadable(error, bus)),
        Effect.forkScoped
      )
    }
  })

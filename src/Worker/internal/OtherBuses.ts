/** The other buses of the current bus's role, which shared caches and the log tail also connect to. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import type { BusOptions } from "../../Bus/BusOptions.js"
import type { Connection, Driver } from "../../Bus/Driver.js"
import * as OptionCheck from "../../Bus/internal/OptionCheck.js"

type Others = Effect.Effect<ReadonlyArray<BusOptions>>

/** A pool provides it. It is an effect, so that only a process that needs the config files reads them. */
export class OtherBuses extends Context.Reference<OtherBuses>()("effect-beekeeper/BusGroup", {
  defaultValue: (): Others => Effect.succeed([])
}) {}

/** For an option that lists buses. `driverFor` checks each one's own options. */
export const listRule: OptionCheck.Rule = OptionCheck.listOf("bus options", OptionCheck.object)

export const fromConfig = (configDir: string, own: BusOptions): Others =>
  Effect.promise(() => import("../../Bus/Config/BusConfig.js")).pipe(
    Effect.flatMap((BusConfig) => BusConfig.others(configDir, own)),
    Effect.catchAll(({ message }) => Effect.as(Effect.logError(`Cannot join the role's other buses. ${message}`), []))
  )

/** Keeps trying while the bus is unreachable or refuses the login. */
export const connect = (driver: Driver): Effect.Effect<Connection, never, Scope.Scope> =>
  driver.connect({ triesForEver: true }).pipe(
    Effect.tapError(({ message }) => Effect.logError(`${message}. Trying again in 30 s.`)),
    Effect.retry(Schedule.spaced("30 seconds")),
    Effect.orDie
  )

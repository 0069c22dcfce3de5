import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const stop = Command.make("stop", { poolId: Flags.pool, configDir: Flags.configDir }, (flags) =>
  Effect.flatMap(Effect.promise(() => import("../Implementations/StartStopReload.js")), (PoolControl) => PoolControl.stop(flags))
).pipe(Command.withDescription("Stop a pool. It returns once the workers have finished their work and gone."))

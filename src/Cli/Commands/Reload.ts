import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const reload = Command.make("reload", { poolId: Flags.pool, configDir: Flags.configDir }, (flags) =>
  Effect.flatMap(Effect.promise(() => import("../Implementations/StartStopReload.js")), (PoolControl) => PoolControl.reload(flags))
).pipe(Command.withDescription("Replace a pool's workers with the present code and config, without a gap in service."))

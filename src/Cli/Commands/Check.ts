import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const check = Command.make("check", { poolId: Flags.pool, configDir: Flags.configDir, json: Flags.json }, (flags) =>
  Effect.flatMap(Effect.promise(() => import("../Implementations/StartStopReload.js")), (PoolControl) => PoolControl.check(flags))
).pipe(Command.withDescription("Show a pool's processes. Exits with 0 if every worker is served, and 3 if it does not run."))

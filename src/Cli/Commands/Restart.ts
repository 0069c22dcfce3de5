import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { startFlags } from "./Start.js"

export const restart = Command.make("restart", startFlags, (flags) =>
  Effect.flatMap(Effect.promise(() => import("../Implementations/StartStopReload.js")), (PoolControl) => PoolControl.restart(flags))
).pipe(Command.withDescription("Stop a pool if it runs, and start it again."))

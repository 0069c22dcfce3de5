import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const doctor = Command.make("doctor", {
  poolId: Flags.text("pool", "NAME", "Only this pool and its bus."),
  configDir: Flags.configDir,
  json: Flags.json
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/Doctor/Doctor.js")), (Doctor) => Doctor.run(flags)))
  .pipe(
    Command.withDescription("Check the config, the brokers and the workers' modules, and say how to mend each fault.")
  )

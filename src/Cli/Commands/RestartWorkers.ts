import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const restartWorkers = Command.make("restart-workers", {
  ...Flags.workers,
  all: Flags.short("a", Flags.toggle("all", "Every worker on the bus.")),
  reload: Flags.toggle("reload", "Have whole pools read their config again, as bkpr reload does."),
  delay: Flags.short("d", Flags.seconds("delay", "The pause between a pool's workers; with --reload, between pools.")),
  yes: Flags.short("y", Flags.toggle("yes", "Do not ask first.")),
  ...Flags.bus
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/RestartWorkers.js")), (Restart) => Restart.run(flags))
).pipe(Command.withDescription("Replace workers on any host, one at a time in each pool."))

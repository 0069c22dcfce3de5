import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const top = Command.make("top", {
  ...Flags.workers,
  list: Flags.short("l", Flags.toggle("list", "A row for each process.")),
  batch: Flags.short("b", Flags.toggle("batch", "Print the table once, as it does where there is no terminal.")),
  ...Flags.bus
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/Top/Top.js")), (Top) => Top.run(flags))
).pipe(Command.withDescription("Show the load of every worker on the bus, live."))

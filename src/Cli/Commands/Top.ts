/** The flags and the help of `bkpr top`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Show the load of every worker on the bus, live."

export const top = lazyCommand("top", description, () => import("../Implementations/Top/Top.js"), {
  ...Flags.workers,
  list: Flags.short("l", Flags.toggle("list", "A row for each process.")),
  batch: Flags.short("b", Flags.toggle("batch", "Print the table once, as it does where there is no terminal.")),
  ...Flags.bus
})

/** The flags and the help of `bkpr restart-workers`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Replace workers on any host, one at a time in each pool."

const flags = {
  ...Flags.workers,
  all: Flags.short("a", Flags.toggle("all", "Every worker on the bus.")),
  reload: Flags.toggle("reload", "Have whole pools read their config again, as bkpr reload does."),
  delay: Flags.short("d", Flags.seconds("delay", "The pause between a pool's workers; with --reload, between pools.")),
  yes: Flags.short("y", Flags.toggle("yes", "Do not ask first.")),
  ...Flags.bus
}

export const restartWorkers =
  lazyCommand("restart-workers", description, () => import("../Implementations/RestartWorkers.js"), flags)

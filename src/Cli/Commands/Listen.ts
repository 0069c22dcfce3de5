/** The flags and the help of `bkpr listen`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Print notifications as they are sent."

export const listen = lazyCommand("listen", description, () => import("../Implementations/Listen.js"), {
  pattern: Flags.word("PATTERN", "service.method, service.* or *, which is the default."),
  ...Flags.bus
})

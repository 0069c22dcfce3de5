/** The flags and the help of `bkpr start`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Start a pool. It returns once the workers are ready, or fails with their error."

export const startFlags = {
  ...Flags.poolChoice,
  foreground: Flags.toggle("foreground", "Stay attached, and log to stdout."),
  watch: Flags.toggle("watch", "Reload when a source or config file changes."),
  debug: Flags.toggle("debug", "Log at the debug level, and send callers the details of a crash."),
  json: Flags.toggle("json", "Write the logs as JSON lines."),
  user: Flags.text("user", "USER", "Run as this user; needs root."),
  group: Flags.text("group", "GROUP", "Run in this group. Default: the user's.")
}

export const start = lazyCommand("start", description, () => import("../Implementations/Start.js"), startFlags)

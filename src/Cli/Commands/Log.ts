/** The flags and the help of `bkpr log`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Print the latest log entries of every worker on the bus."

export const log = lazyCommand("log", description, () => import("../Implementations/Log.js"), {
  number: Flags.short("n", Flags.integer("number", "N", "How many past entries. Default: 10.")),
  level: Flags.short(
    "l",
    Flags.text("level", "LEVEL", "Only this level and graver ones, by name or as 1 (fatal) to 9 (trace).")
  ),
  host: Flags.text("host", "PATTERN", "Only from hosts that match this regular expression, in any case."),
  pool: Flags.short("p", Flags.text("pool", "PATTERN", "Only from pools that match.")),
  service: Flags.short("s", Flags.text("service", "PATTERN", "Only from workers that match.")),
  message: Flags.short("m", Flags.text("message", "PATTERN", "Only messages that match.")),
  follow: Flags.short("f", Flags.toggle("follow", "Go on printing entries as they are written.")),
  verbose: Flags.short("v", Flags.toggle("verbose", "Add the date, the host and the pool.")),
  ...Flags.bus
})

/** The flags and the help of `bkpr dashboard`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Serve a live page of the bus's workers, services and logs, and print its link."

export const dashboard = lazyCommand("dashboard", description, () => import("../Implementations/Dashboard.js"), {
  host: Flags.text("host", "ADDRESS", "Listen on this address. Default: 127.0.0.1."),
  port: Flags.port("Listen on this port; 0 takes a free one. Default: 8008."),
  hosts: Flags.text("hosts", "NAMES", "The names that browsers may reach it by, beside localhost, with commas."),
  readOnly: Flags.toggle("read-only", "Allow no calls from the page."),
  ...Flags.bus
})

/** The flags and the help of `bkpr broker`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Run the embedded MQTT broker by itself. It needs no config file."

export const broker = lazyCommand("broker", description, () => import("../Implementations/Broker.js"), {
  configDir: Flags.configDir,
  host: Flags.text("host", "ADDRESS", "Listen on this address, in place of what the config says. Default: 127.0.0.1."),
  port: Flags.port("Listen on this port, in place of what the config says; 0 takes a free one. Default: 1883."),
  json: Flags.json
})

/** The flags and the help of `bkpr config`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Check the config files and print what they resolve to, without secrets."

export const config = lazyCommand("config", description, () => import("../Implementations/Config.js"), {
  configDir: Flags.configDir,
  poolId: Flags.text("pool", "NAME", "Only this pool, with its bus and brokers."),
  keys: Flags.toggle("keys", "List every key of the config files, with its default and meaning."),
  json: Flags.json
})

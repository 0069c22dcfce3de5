/** The flags and the help of `bkpr doctor`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Check the config, the brokers and the workers' modules, and say how to mend each fault."

export const doctor = lazyCommand("doctor", description, () => import("../Implementations/Doctor/Doctor.js"), {
  poolId: Flags.text("pool", "NAME", "Only this pool and its bus."),
  configDir: Flags.configDir,
  json: Flags.json
})

/** The flags and the help of `bkpr reload`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Replace a pool's workers with the present code and config, without a gap in service."

export const reload = lazyCommand("reload", description, () => import("../Implementations/Reload.js"), Flags.poolChoice)

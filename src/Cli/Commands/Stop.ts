/** The flags and the help of `bkpr stop`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Stop a pool. It returns once the workers have finished their work and gone."

export const stop = lazyCommand("stop", description, () => import("../Implementations/Stop.js"), Flags.poolChoice)

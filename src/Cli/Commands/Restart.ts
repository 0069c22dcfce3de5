/** The flags and the help of `bkpr restart`. */
import { lazyCommand } from "../internal/LazyCommand.js"
import { startFlags } from "./Start.js"

const description = "Stop a pool if it runs, and start it again."

export const restart = lazyCommand("restart", description, () => import("../Implementations/Restart.js"), startFlags)

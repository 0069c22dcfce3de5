/** The flags and the help of `bkpr check`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Show a pool's processes. Exits with 0 if every worker is served, and 3 if it does not run."

export const check = lazyCommand("check", description, () => import("../Implementations/Check.js"), {
  ...Flags.poolChoice,
  json: Flags.json
})

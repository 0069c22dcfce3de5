/** The flags and the help of `bkpr notify`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Send a notification."

export const notify = lazyCommand("notify", description, () => import("../Implementations/Notify.js"), {
  ...Flags.request,
  address: Flags.text("address", "ADDRESS", "Send it through the routers, to ROLE or ROLE.NAME.")
})

/** The flags and the help of `bkpr services`. */
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "List the live services, with each method's JSON Schema."

export const services = lazyCommand("services", description, () => import("../Implementations/Services.js"), {
  service: Flags.word("SERVICE", "Only this one, with its schemas in full."),
  ...Flags.bus
})

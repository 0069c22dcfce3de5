/** The flags and the help of `bkpr openrpc`. */
import * as Args from "@effect/cli/Args"
import * as Flags from "../internal/Flags.js"
import { lazyCommand } from "../internal/LazyCommand.js"

const description = "Print an OpenRPC document of the live services."

export const openRpc = lazyCommand("openrpc", description, () => import("../Implementations/OpenRpc.js"), {
  services: Args.text({ name: "SERVICE" }).pipe(Args.withDescription("Only these. Default: all."), Args.repeated),
  title: Flags.text("api-title", "TEXT", "The document's title."),
  version: Flags.text("api-version", "TEXT", "The version of the API that it describes."),
  ...Flags.bus
})

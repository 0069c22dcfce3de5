import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const openRpc = Command.make("openrpc", {
  services: Args.text({ name: "SERVICE" }).pipe(Args.withDescription("Only these. Default: all."), Args.repeated),
  title: Flags.text("api-title", "TEXT", "The document's title."),
  version: Flags.text("api-version", "TEXT", "The version of the API that it describes."),
  ...Flags.bus
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/OpenRpc.js")), ({ run }) => run(flags))
).pipe(Command.withDescription("Print an OpenRPC document of the live services."))

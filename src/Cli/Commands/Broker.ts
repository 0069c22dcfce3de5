import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const broker = Command.make("broker", {
  configDir: Flags.configDir,
  host: Flags.text("host", "ADDRESS", "Listen on this address, in place of what the config says. Default: 127.0.0.1."),
  port: Flags.optional(
    Options.withPseudoName(Options.integer("port"), "PORT"),
    "Listen on this port, in place of what the config says; 0 takes a free one. Default: 1883."
  ),
  json: Flags.json
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/Broker.js")), ({ run }) => run(flags))).pipe(
  Command.withDescription("Run the embedded MQTT broker by itself. It needs no config file.")
)

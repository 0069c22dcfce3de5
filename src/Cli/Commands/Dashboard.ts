import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const dashboard = Command.make("dashboard", {
  host: Flags.text("host", "ADDRESS", "Listen on this address. Default: 127.0.0.1."),
  port: Flags.optional(
    Options.withPseudoName(Options.integer("port"), "PORT"),
    "Listen on this port; 0 takes a free one. Default: 8008."
  ),
  hosts: Flags.text("hosts", "NAMES", "The names that browsers may reach it by, beside localhost, with commas."),
  readOnly: Flags.toggle("read-only", "Allow no calls from the page."),
  ...Flags.bus
}, (flags) => Effect.flatMap(Effect.promise(() => import("../Implementations/Dashboard.js")), ({ run }) => run(flags))
).pipe(Command.withDescription("Serve a live page of the bus's workers, services and logs, and print its link."))

import * as Command from "@effect/cli/Command"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const config = Command.make("config", {
  configDir: Flags.configDir,
  poolId: Flags.text("pool", "NAME", "Only this pool, with its bus and brokers."),
  keys: Flags.toggle("keys", "List every key of the config files, with its default and meaning."),
  json: Flags.json
}, ({ json, keys, ...choice }) =>
  Effect.gen(function* () {
    const Report = yield* Effect.promise(() => import("../Implementations/Config.js"))
    const report = keys ? Report.keys : yield* Report.resolve(choice)
    yield* Console.log(json ? JSON.stringify(report, null, 2) : Report.outline(report).join("\n"))
  })).pipe(Command.withDescription("Check the config files and print what they resolve to, without secrets."))

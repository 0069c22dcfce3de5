import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as Flags from "../internal/Flags.js"

export const startFlags = {
  poolId: Flags.pool,
  configDir: Flags.configDir,
  foreground: Flags.toggle("foreground", "Stay attached, and log to stdout."),
  watch: Flags.toggle("watch", "Reload when a source or config file changes."),
  debug: Flags.toggle("debug", "Log at the debug level, and send callers the details of a crash."),
  json: Flags.toggle("json", "Write the logs as JSON lines."),
  user: Flags.text("user", "USER", "Run as this user; needs root."),
  group: Flags.text("group", "GROUP", "Run in this group. Default: the user's.")
}

export const start = Command.make("start", startFlags, (flags) =>
  Effect.flatMap(Effect.promise(() => import("../Implementations/StartStopReload.js")), (PoolControl) => PoolControl.start(flags))
).pipe(Command.withDescription("Start a pool. It returns once the workers are ready, or fails with their error."))

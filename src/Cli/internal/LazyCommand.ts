/** Declares a command whose code loads only when it runs, which keeps each start of `bkpr` short. */
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import type { Simplify } from "effect/Types"

type Parsed<Config extends Command.Command.Config> = Simplify<Command.Command.ParseConfig<Config>>

export const lazyCommand = <Name extends string, const Config extends Command.Command.Config>(
  name: Name,
  description: string,
  load: () => Promise<{ readonly run: (flags: NoInfer<Parsed<Config>>) => Effect.Effect<void, unknown> }>,
  flags: Config
): Command.Command<Name, never, unknown, Parsed<Config>> =>
  Command.make(name, flags, (given) => Effect.flatMap(Effect.promise(load), ({ run }) => run(given)))
    .pipe(Command.withDescription(description))

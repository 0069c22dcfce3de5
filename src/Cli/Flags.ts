/** The flags that several commands share. */
import * as Options from "@effect/cli/Options"
import * as Option from "effect/Option"

export const optional = <A>(flag: Options.Options<A>, help: string): Options.Options<A | undefined> =>
  flag.pipe(Options.withDescription(help), Options.optional, Options.map(Option.getOrUndefined))

export const text = (name: string, placeholder: string, help: string): Options.Options<string | undefined> =>
  optional(Options.withPseudoName(Options.text(name), placeholder), help)

export const toggle = (name: string, help: string): Options.Options<boolean> =>
  Options.withDescription(Options.boolean(name), help)

export const configDir = text("config-dir", "DIR", "The folder of the config files.")

export const json = toggle("json", "Print JSON.")

export const pool = optional(
  Options.text("pool").pipe(Options.withAlias("pool-id"), Options.withPseudoName("NAME")),
  "The pool; needed only where the config has several."
)

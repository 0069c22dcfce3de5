/** The flags that several commands share. */
import * as Args from "@effect/cli/Args"
import * as Options from "@effect/cli/Options"
import * as Option from "effect/Option"

const optional = <A>(flag: Options.Options<A>, help: string): Options.Options<A | undefined> =>
  flag.pipe(Options.withDescription(help), Options.optional, Options.map(Option.getOrUndefined))

export const text = (name: string, placeholder: string, help: string): Options.Options<string | undefined> =>
  optional(Options.withPseudoName(Options.text(name), placeholder), help)

export const integer = (name: string, placeholder: string, help: string): Options.Options<number | undefined> =>
  optional(Options.withPseudoName(Options.integer(name), placeholder), help)

export const port = (help: string): Options.Options<number | undefined> => integer("port", "PORT", help)

/** An optional argument that is no flag. */
export const word = (name: string, help: string): Args.Args<string | undefined> =>
  Args.text({ name }).pipe(Args.withDescription(help), Args.optional, Args.map(Option.getOrUndefined))

export const toggle = (name: string, help: string): Options.Options<boolean> =>
  Options.withDescription(Options.boolean(name), help)

export const configDir = text("config-dir", "DIR", "The folder of the config files.")

export const json = toggle("json", "Print JSON.")

const poolId = optional(
  Options.text("pool").pipe(Options.withAlias("pool-id"), Options.withPseudoName("NAME")),
  "The pool; needed only where the config has several."
)

/** Which pool is meant. */
export const poolChoice = { poolId, configDir }

export const short = <A>(letter: string, flag: Options.Options<A>): Options.Options<A> =>
  Options.withAlias(flag, letter)

export const seconds = (name: string, help: string): Options.Options<number | undefined> =>
  optional(
    Options.float(name).pipe(
      Options.withPseudoName("SECONDS"),
      Options.filterMap(
        Option.liftPredicate((value) => value >= 0 && value <= 86_400),
        `--${name} takes 0 to 86400 seconds`
      )
    ),
    help
  )

/** Those of every command that talks over a bus. */
export const bus = {
  configDir,
  busId: text("bus", "NAME", "The bus. Default: the default bus, or else that of the pools."),
  json
}

/** Which workers are meant. Each takes a whole name. */
export const workers = {
  host: text("host", "NAME", "Only the workers on this host."),
  pool: short("p", text("pool", "NAME", "Only those of this pool.")),
  class: short("c", text("class", "NAME", "Only those with this name in pool.config.json."))
}

/** Those of the commands that send a request. */
export const request = {
  method: Args.withDescription(Args.text({ name: "METHOD" }), "The full name, such as shop.cart.add."),
  params: word("JSON", "The params; - reads them from standard input."),
  auth: text("auth", "TEXT", "The authentication data. BEEKEEPER_AUTH keeps it out of the process list."),
  ...bus
}

/** How a built-in worker reads its settings. */
import * as Config from "effect/Config"
import * as Option from "effect/Option"

export const optional = <A>(config: Config.Config<A>): Config.Config<A | undefined> =>
  Config.map(Config.option(config), Option.getOrUndefined)

/** `Config` reads an empty list as the one item "<nil>". */
export const list = (key: string): Config.Config<Array<string> | undefined> =>
  optional(Config.map(Config.array(Config.string(), key), (items) => items.filter((item) => item !== "<nil>")))

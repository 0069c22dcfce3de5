/** Which pool a command is meant for. */
import * as Effect from "effect/Effect"
import * as Setting from "../../Bus/Config/Setting.js"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import { usage } from "./CliError.js"

/** With `--pool`, a running pool can be reached whatever has become of its config. */
export const poolIdOf = (choice: PoolConfig.Choice): Effect.Effect<string, Error> => {
  if (choice.poolId === undefined) return Effect.map(PoolConfig.find(choice), ({ id }) => id)
  return Setting.ID.test(choice.poolId) ? Effect.succeed(choice.poolId) : usage("--pool takes letters, digits, _ and -")
}

/** `bkpr reload`: asks a pool to replace its workers, and prints its progress. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import type * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import * as ControlClient from "../../Pool/Control/ControlClient.js"
import { real } from "../../Pool/Deploy/ReleaseSymlinks.js"
import { notRunning } from "../internal/CliError.js"
import { poolIdOf } from "../internal/PoolId.js"
import { note, printProgress } from "../internal/TerminalOutput.js"

export const run = (choice: PoolConfig.Choice): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const id = yield* poolIdOf(choice)
    const status = yield* ControlClient.request(id, "reload", printProgress)
    if (status === undefined) return yield* notRunning(`The pool ${id} is not running`)
    yield* Console.log(`Pool ${id} reloaded`)
    // A pool that was started by its release's real path knows of no link, and has loaded the old release again.
    const here = yield* Effect.orElseSucceed(ConfigFile.findFolder(choice.configDir), () => undefined)
    const isElsewhere = here !== undefined && status.link === undefined && real(here) !== real(status.configDir)
    if (isElsewhere) yield* note(`The pool has read its config in ${status.configDir}, and not in ${here}`)
  })

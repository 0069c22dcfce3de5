/** `bkpr stop`: asks a pool to stop, and waits until it has gone. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import * as ControlClient from "../../Pool/Control/ControlClient.js"
import { poolIdOf } from "../internal/PoolId.js"
import { printProgress } from "../internal/TerminalOutput.js"

export const run = (choice: PoolConfig.Choice): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const id = yield* poolIdOf(choice)
    const wasRunning = yield* ControlClient.stop(id, printProgress)
    // A misspelt name must not pass for a pool that is down.
    if (!wasRunning) yield* Effect.catchIf(PoolConfig.find(choice), ({ file }) => file === undefined, () => Effect.void)
    yield* Console.log(`Pool ${id} ${wasRunning ? "stopped" : "is not running"}`)
  })

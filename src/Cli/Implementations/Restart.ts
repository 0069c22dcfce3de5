/** `bkpr restart`: checks that the workers load, stops the pool, and starts it again. */
import * as Effect from "effect/Effect"
import { existsSync } from "node:fs"
import { isAbsolute, resolve } from "node:path"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import * as ControlClient from "../../Pool/Control/ControlClient.js"
import type { PoolStatus } from "../../Pool/Control/ControlProtocol.js"
import * as Release from "../../Pool/Deploy/Release.js"
import { tryModule } from "../../Pool/Process/ModuleLoadCheck.js"
import { failure } from "../internal/CliError.js"
import { poolIdOf } from "../internal/PoolId.js"
import { run as start, type StartFlags } from "./Start.js"
import { run as stop } from "./Stop.js"

/** The config folder of a restart. A pool that follows a link starts there again, unless another config is named. */
const reenter = (asked: string | undefined, { configDir, link }: PoolStatus): string => {
  const isSame = link !== undefined && (
    asked === undefined || (isAbsolute(asked) ? resolve(asked) === configDir : process.env.PWD === link.workDir)
  )
  if (!isSame || !existsSync(link.workDir)) return asked ?? configDir
  for (const name of ["BEEKEEPER_STATE_DIR", "BEEKEEPER_LOG_DIR"]) {
    if (process.env[name]) process.env[name] = resolve(process.env[name])
  }
  process.chdir(link.workDir)
  process.env.PWD = link.workDir
  return asked ?? link.configDir
}

/** Before the stop, so that code which cannot start does not take down a pool that runs. */
const tryWorkers = (next: StartFlags & { readonly configDir: string }): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const config = yield* PoolConfig.select(next)
    const origin = Release.originOf(config, next.configDir, process.argv[1])
    yield* Effect.forEach(PoolConfig.childWorkers(config), (worker) =>
      Effect.catchTag(tryModule(config, worker, origin, next), "PoolError", ({ message }) =>
        // A module that opens a port as it loads finds the old worker there.
        message.includes("EADDRINUSE") ? Effect.void : failure(
          `Nothing was restarted, and the pool keeps serving. Worker ${worker.name} does not load: ${message}`
        )), { concurrency: 4 })
  })

export const run = (flags: StartFlags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const poolId = yield* poolIdOf(flags)
    const running = yield* ControlClient.request(poolId, "status")
    if (running === undefined) return yield* start(flags)
    // Above all, a pool that gave up root must not come back as root.
    const user = flags.user ?? running.flags.user
    const group = flags.group ?? (flags.user === undefined ? running.flags.group : undefined)
    const next = { ...flags, user, group, poolId, configDir: reenter(flags.configDir, running) }
    yield* tryWorkers(next)
    yield* Effect.zipRight(stop(next), start({ ...next, json: flags.json || running.flags.json }))
  })

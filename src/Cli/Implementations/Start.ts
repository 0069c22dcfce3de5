/** `bkpr start`: runs a pool in this process, or starts it as a daemon. */
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import { dirname, resolve } from "node:path"
import { printable } from "../../Bus/internal/SafeText.js"
import * as GatewayTokenAudit from "../../Pool/Config/GatewayTokenAudit.js"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import type { StartOptions } from "../../Pool/Config/StartOptions.js"
import * as Daemon from "../../Pool/Process/Daemon.js"
import { note } from "../internal/TerminalOutput.js"

export type StartFlags = Omit<StartOptions, keyof PoolConfig.Choice> & PoolConfig.Choice

/** As it was given, since a relative path follows the pool's working folder to a new release. */
const givenFolder = ({ configDir }: PoolConfig.Choice, found: string): string =>
  configDir ?? (process.env.BEEKEEPER_CONFIG_DIR || (found === resolve("config") ? "config" : found))

export const run = (flags: StartFlags): Effect.Effect<void, Error> =>
  Effect.gen(function* () {
    const { file, id } = yield* PoolConfig.find(flags)
    const configDir = givenFolder(flags, dirname(file))
    const options: StartOptions = { ...flags, poolId: id, configDir, launcher: process.argv[1] }
    if (flags.foreground) return yield* (yield* Effect.promise(() => import("../../Pool/Pool.js"))).run(options)
    for (const text of yield* GatewayTokenAudit.warnings(configDir, id)) yield* Console.error(`Warning: ${printable(text)}`)
    const { logDir, pid, warnings = [] } = yield* Daemon.start(options)
    yield* Console.log(`Pool ${id} is ready (pid ${pid}, logs in ${logDir})`)
    yield* Effect.forEach(warnings, note)
  })

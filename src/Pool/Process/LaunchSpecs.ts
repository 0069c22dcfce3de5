/** Turns a pool's config into the specs from which its arbiter starts processes. */
import * as Effect from "effect/Effect"
import type { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import * as IpcProtocol from "../Child/IpcProtocol.js"
import { childWorkers, type PoolConfig, type WorkerSpec } from "../Config/PoolConfig.js"
import * as Release from "../Deploy/Release.js"
import type { Output } from "../Logs/LogOutput.js"
import type { PoolError } from "../PoolError.js"
import type { LaunchSpec } from "./Arbiter.js"
import type { SpareProcesses } from "./SpareProcesses.js"
import * as WorkerProcess from "./WorkerProcess.js"

/** `--debug` and `debug` lower the level, unless the config asks for a lower one still. */
export const withDebug = <A extends Pick<WorkerSpec, "debug" | "log_level">>(settings: A, flag: boolean): A => {
  const debug = flag || settings.debug
  const stated = flag && settings.log_level !== "trace" ? undefined : settings.log_level
  return { ...settings, debug, log_level: stated ?? (debug ? "debug" : "info") }
}

export interface Options extends WorkerProcess.Observers {
  readonly debug: boolean
  readonly origin: Release.Origin
  readonly output: Output
  readonly spares: SpareProcesses
}

export const make = (config: PoolConfig, { debug, onSpawn, origin, output, ports, spares }: Options): Effect.Effect<
  ReadonlyArray<LaunchSpec>,
  ConfigFileError | PoolError
> =>
  Effect.forEach(childWorkers(config), Effect.fnUntraced(function* (worker) {
    const loaded = yield* Release.locate(config, worker, origin)
    const log = yield* output.worker(worker)
    const launch = (release: Release.Release): WorkerProcess.Launch => ({
      release,
      log,
      ports,
      onSpawn,
      spares,
      start: {
        version: IpcProtocol.VERSION,
        pool: config.pool.pool_id,
        configDir: release.configDir,
        worker: withDebug(worker, debug),
        source: release.source,
        bus: IpcProtocol.busToJson(config.bus),
        format: output.format,
        pulse: Math.max(50, Math.min(1000, worker.hang_timeout * 250 || 1000))
      }
    })
    // A respawn runs the release that was loaded, and not one half deployed, for as long as that exists.
    const present = Effect.suspend(() =>
      Release.isIntact(loaded) ? Effect.succeed(loaded) : Effect.zipLeft(
        Release.locate({ ...config, folder: Release.configFolder(origin) }, worker, origin),
        Effect.logWarning(`The files that ${worker.name} was loaded from are gone; it starts from the present ones`)
      ))
    return {
      name: worker.name,
      count: worker.worker_count,
      maxMemory: worker.max_memory * 2 ** 20,
      spare: () => WorkerProcess.spareFor(launch(loaded)),
      run: (reports) =>
        Effect.matchEffect(present, {
          onSuccess: (release) => WorkerProcess.run(launch(release), reports),
          onFailure: ({ message }) => Effect.succeed({ _tag: "Failed", error: message } as const)
        })
    } satisfies LaunchSpec
  }))

/** `bkpr doctor`: checks the config, each bus and each worker's module, and prints the findings. */
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as BusConfig from "../../../Bus/Config/BusConfig.js"
import * as ConfigFile from "../../../Bus/Config/ConfigFile.js"
import type { ConfigFileError } from "../../../Bus/Config/ConfigFileError.js"
import { printable } from "../../../Bus/internal/SafeText.js"
import { overlaps, overlapsOf, REMEDY } from "../../../Pool/Config/GatewayTokenAudit.js"
import * as PoolConfig from "../../../Pool/Config/PoolConfig.js"
import { tryModule } from "../../../Pool/Process/ModuleLoadCheck.js"
import { type CliError, failure } from "../../internal/CliError.js"
import { count, paint, print, toJson } from "../../internal/TerminalOutput.js"
import * as BusChecks from "./BusChecks.js"
import { fail, type Finding, ok } from "./Finding.js"

interface Setup {
  readonly folder: string
  readonly buses: ReadonlyArray<BusConfig.Bus>
  readonly pools: ReadonlyArray<PoolConfig.PoolConfig>
}

const read = ({ configDir, poolId }: PoolConfig.Choice): Effect.Effect<Setup, ConfigFileError> =>
  Effect.gen(function* () {
    const folder = yield* ConfigFile.folder(configDir, "bus")
    if (poolId !== undefined) {
      const pool = yield* PoolConfig.select({ configDir: folder, poolId })
      return { folder, buses: [pool.bus], pools: [pool] }
    }
    const { buses } = yield* BusConfig.load(folder)
    return { folder, buses, pools: yield* PoolConfig.selectAll(folder) }
  })

const useOf = (bus: BusConfig.Bus, { pools }: Setup): BusChecks.Use => ({
  isServed: bus.forwardTo === undefined
    && (pools.length === 0 ? bus.isDefault : pools.some((pool) => pool.bus.role === bus.role)),
  isEmbedded: pools.some(({ brokers }) =>
    brokers.some(({ listeners }) =>
      listeners.some(({ port }) => BusConfig.urls(bus).some((url) => Number(url.port || 1883) === port))
    )
  )
})

const checkModule = (config: PoolConfig.PoolConfig, worker: PoolConfig.WorkerSpec): Effect.Effect<Finding> => {
  const about = { check: "module", subject: `worker ${worker.name} of ${config.pool.pool_id}` } as const
  const remedy = "Mend the module, or the worker's \"module\" in pool.config.json."
  return Effect.match(tryModule(config, worker), {
    onSuccess: () => ({ ...about, ...ok("It loads, and exports a Layer") }),
    onFailure: ({ message }) => ({ ...about, ...fail(message, remedy) })
  })
}

const checkTokens = ({ folder, pools }: Setup, poolId: string | undefined): Effect.Effect<ReadonlyArray<Finding>> =>
  Effect.map(
    poolId === undefined ? Effect.succeed(overlaps(pools)) : overlapsOf(folder, poolId),
    (found) =>
      found.map(({ isChecked, message, subject }) => ({
        check: "config",
        subject,
        ...isChecked ? ok(message) : fail(message, REMEDY)
      }))
  )

const COLOURS: Readonly<Record<Finding["outcome"], string>> = { ok: "32", warn: "33", fail: "1;31", skip: "2" }

const textOf = ({ message, outcome, remedy, subject }: Finding): string =>
  `${paint(COLOURS[outcome], outcome.padEnd(4))}  ${
    [...`${subject}: ${message}`.split("\n"), ...remedy === undefined ? [] : [remedy]].map(printable).join("\n      ")
  }`

export const run = (
  { json, ...choice }: PoolConfig.Choice & { readonly json: boolean }
): Effect.Effect<void, CliError> =>
  Effect.gen(function* () {
    const findings: Array<Finding> = []
    const report = (...more: ReadonlyArray<Finding>): Effect.Effect<void> =>
      Effect.suspend(() => (findings.push(...more), json ? Effect.void : print(more.map(textOf).join("\n"))))

    const setup = yield* Effect.either(read(choice))
    if (setup._tag === "Left") {
      const remedy = "Mend the file; bkpr config --keys lists what it may hold."
      yield* report({ check: "config", subject: "config", ...fail(setup.left.message, remedy) })
    } else {
      const { buses, folder, pools } = setup.right
      yield* report({ check: "config", subject: "config", ...ok(`The files in ${folder} are valid`) })
      for (const finding of yield* checkTokens(setup.right, choice.poolId)) yield* report(finding)
      for (const bus of buses) yield* report(...yield* BusChecks.check(bus, useOf(bus, setup.right)))
      const modules = pools.flatMap((pool) => PoolConfig.childWorkers(pool).map((worker) => checkModule(pool, worker)))
      yield* Effect.forEach(modules, Effect.flatMap((finding) => report(finding)), { concurrency: 4 })
    }
    if (json) yield* print(toJson(findings, 2))
    const failures = findings.filter(({ outcome }) => outcome === "fail").length
    if (failures > 0) yield* failure(`${count(failures, "check")} failed`)
  }).pipe(Logger.withMinimumLogLevel(LogLevel.None))

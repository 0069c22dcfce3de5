/** A command's connection to a bus. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import type * as Scope from "effect/Scope"
import { dirname } from "node:path"
import * as Bus from "../../Bus/Bus.js"
import * as BusConfig from "../../Bus/Config/BusConfig.js"
import * as ConfigFile from "../../Bus/Config/ConfigFile.js"
import type { ConfigFileError } from "../../Bus/Config/ConfigFileError.js"
import { printable } from "../../Bus/internal/SafeText.js"
import * as PoolConfig from "../../Pool/Config/PoolConfig.js"
import { type WorkerFilter, withOwnClass, type WorkerStatus, Registry } from "../../Pool/Services/Registry/RegistryContract.js"
import * as Client from "../../Rpc/Client.js"
import type { CallError } from "../../Rpc/RpcError.js"
import * as BuiltInAuth from "../../Worker/internal/BuiltInAuth.js"
import * as OtherBuses from "../../Worker/internal/OtherBuses.js"
import { entryOf } from "../../Worker/Logging/LogFormat.js"
import { type CliError, failure, notRunning, usage } from "./CliError.js"

export interface BusFlags {
  readonly configDir: string | undefined
  readonly busId: string | undefined
  readonly json: boolean
}

/** Someone is waiting at the terminal, so a bus's `timeout` is cut to this. */
export const BUS_TIMEOUT: Duration.Duration = Duration.seconds(5)

export const withShortTimeout = (bus: BusConfig.Bus): BusConfig.Bus => {
  const own = Duration.decode(bus.timeout ?? 0)
  return { ...bus, timeout: Duration.isZero(own) ? BUS_TIMEOUT : Duration.min(own, BUS_TIMEOUT) }
}

const busOf = ({ busId, configDir }: BusFlags): Effect.Effect<BusConfig.Bus, ConfigFileError> =>
  Effect.catchAll(BusConfig.select({ configDir, busId }), (error) =>
    PoolConfig.load(configDir).pipe(
      Effect.map(({ file, pools }) => ({ file, ids: [...new Set(pools.map((pool) => pool.bus_id))] })),
      Effect.filterOrFail(({ ids }) => busId === undefined && ids.length === 1),
      Effect.mapError(() => error),
      Effect.flatMap(({ file, ids }) => BusConfig.select({ configDir: dirname(file), busId: ids[0] }))
    ))

/** With `notesOutages`, the loss and the return of the bus are noted on stderr. */
export const withBus =
  (flags: BusFlags, notesOutages: boolean = false) =>
  <A, E>(command: Effect.Effect<A, E, Bus.Bus | Scope.Scope>): Effect.Effect<A, E | Bus.BusError | ConfigFileError> =>
    Effect.gen(function* () {
      const bus = yield* busOf(flags)
      const others = OtherBuses.fromConfig(yield* ConfigFile.folder(flags.configDir, "bus"), bus)
      let isNoting = false
      const logger = Logger.make((options) =>
        isNoting && process.stderr.write(`bkpr: ${printable(entryOf(options).message)}\n`)
      )
      const layer = Layer.provideMerge(Bus.layer(withShortTimeout(bus)), Logger.replace(Logger.defaultLogger, logger))
      return yield* Effect.sync(() => isNoting = notesOutages).pipe(
        Effect.zipRight(Effect.scoped(command)),
        Effect.provideService(OtherBuses.OtherBuses, others),
        Effect.provide(layer)
      )
    })

/** Calls a built-in service with the admin token, and puts its failures in an operator's words. */
export const asAdmin =
  (service: string) => <A, R>(call: Effect.Effect<A, CallError, R>): Effect.Effect<A, CliError, R | Bus.Bus> =>
    Effect.flatMap(Bus.Bus, ({ id }) =>
      Effect.mapError(BuiltInAuth.withToken("BKPR_ADMIN")(call), ({ _tag, message }) => {
        if (_tag === "MethodNotAvailable") return notRunning(`No ${service} runs on the bus ${id}. Is a pool running?`)
        if (_tag === "InvalidParams") return usage(printable(message))
        if (_tag !== "NotAuthorized") return failure(printable(message))
        return failure(`The ${service} refused our token. Give the bus ${id} the auth_salt that its pools have.`)
      }))

export const statuses = (
  filter: WorkerFilter,
  timeout: Duration.DurationInput = BUS_TIMEOUT
): Effect.Effect<ReadonlyArray<WorkerStatus>, CliError, Bus.Bus> =>
  Effect.flatMap(Client.make(Registry), (registry) => registry.get_workers_status(filter, { timeout })).pipe(
    Effect.map((found) => found.map(withOwnClass)),
    asAdmin("supervisor")
  )

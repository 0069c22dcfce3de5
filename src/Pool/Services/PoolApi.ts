/** All that a built-in service may ask of its pool. Its settings come through Effect's `Config`, as any worker's do. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Redacted from "effect/Redacted"
import type { BusError } from "../../Bus/Bus.js"
import type { CacheError } from "../../Worker/Cache/CacheError.js"
import * as WorkerListener from "../Ports/WorkerListener.js"
import type { WorkerControl } from "../Process/WorkerManager.js"
import type { StatusTable } from "./Registry/StatusTable.js"

export type { PoolStatus } from "../Control/ControlProtocol.js"
export { PoolError } from "../PoolError.js"
export type { Address } from "../Ports/ListeningPort.js"
export type { Listener } from "../Ports/WorkerListener.js"
export type { ChildStatus } from "../Process/Arbiter.js"
export type { RolloutOptions } from "../Process/Rollout.js"
export type { StatusTable }

/** What only a service in the pool's own process can have. */
export interface PoolProcess extends WorkerControl {
  /** The status of every worker on the bus. The first run joins the shared cache. */
  readonly statusTable: Effect.Effect<StatusTable, BusError | CacheError>
  /** The services whose calls this process takes. */
  readonly served: () => ReadonlyArray<string>
  /** Opens once all of them serve. Until then, `served` may lack some. */
  readonly started: Effect.Latch
}

/** A pool provides it to each worker. A router or a gateway that a program runs by itself has none. */
export class PoolApi extends Context.Tag("effect-beekeeper/Identity")<PoolApi, {
  readonly host: string
  readonly pool: string
  /** The worker's name in pool.config.json. */
  readonly worker: string
  readonly pid: number
  /** What relative paths in the worker's settings start from. */
  readonly configDir: string
  /** Where files that should outlast a process go. It may not exist yet. */
  readonly stateDir: string
  /** In a built-in worker's child process: a secret that all its processes share for as long as the pool runs. */
  readonly seed?: Redacted.Redacted | undefined
  /** In a child process: listens on a port that the pool holds, and shares among the worker's processes. */
  readonly listen?: WorkerListener.Listen | undefined
  /** In the pool's own process. */
  readonly poolProcess?: PoolProcess | undefined
}>() {}

/** For the services that always run in the pool's own process. */
export const poolProcess: Effect.Effect<PoolProcess, never, PoolApi> =
  Effect.orDie(Effect.flatMap(PoolApi, (pool) => Effect.fromNullable(pool.poolProcess)))

/** Listens through the pool where there is one, and otherwise on a port of this process. */
export const listen: WorkerListener.Listen = (...args) =>
  Effect.flatMap(Effect.serviceOption(PoolApi), (pool) =>
    (Option.getOrUndefined(pool)?.listen ?? WorkerListener.onOwnPort)(...args))

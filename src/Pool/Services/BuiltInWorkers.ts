/** The workers that come with the package. */
import type * as Layer from "effect/Layer"
import type { Bus } from "../../Bus/BusService.js"
import type { WorkerIdentity } from "../Child/WorkerConfigProvider.js"
import type { PoolApi } from "./PoolApi.js"
import type { StatusTable } from "./Registry/StatusTable.js"

interface Entry<Where, R> {
  /** What pool.config.json may call it: the short name first, then Perl's. */
  readonly names: readonly [string, ...Array<string>]
  readonly runs: Where
  readonly load: () => Promise<{ readonly default: Layer.Layer<never, unknown, R> }>
}

/**
 * One that runs in a `"child"` is like a user's worker. One that runs in the `"pool"` is there without being asked
 * for; its entry in the config gives its settings, or turns it off with a `worker_count` of 0.
 */
export type BuiltIn = Entry<"child", Bus | WorkerIdentity> | Entry<"pool", Bus | StatusTable | WorkerIdentity | PoolApi>

export const all: ReadonlyArray<BuiltIn> = [
  {
    names: ["router", "Beekeeper::Service::Router::Worker"],
    runs: "child",
    load: () => import("./Router/Router.js").then(({ layer }) => ({ default: layer() }))
  },
  { names: ["gateway"], runs: "child", load: () => import("./Gateway/GatewayWorker.js") },
  {
    names: ["dashboard", "Beekeeper::Service::Dashboard::Worker"],
    runs: "child",
    load: () => import("./Dashboard/DashboardWorker.js")
  },
  {
    names: ["supervisor", "Beekeeper::Service::Supervisor::Worker"],
    runs: "pool",
    load: () => import("./Registry/RegistryWorker.js")
  },
  {
    names: ["logtail", "Beekeeper::Service::LogTail::Worker"],
    runs: "pool",
    load: () => import("./LogTail/LogTailWorker.js")
  },
  {
    names: ["sinkhole", "Beekeeper::Service::Sinkhole::Worker"],
    runs: "pool",
    load: () => import("./Sinkhole/SinkholeWorker.js")
  }
]

export const find = (table: ReadonlyArray<BuiltIn>, name: string): BuiltIn | undefined =>
  table.find(({ names }) => names.includes(name))

/** Loads the code of each built-in worker, on first use. Config/BuiltInNames.ts has their names. */
import type * as Layer from "effect/Layer"
import type { Bus } from "../../Bus/Bus.js"
import type { Name } from "../Config/BuiltInNames.js"
import type { PoolApi } from "./PoolApi.js"

/** The default export of a worker's module. */
export type WorkerLayer = Layer.Layer<never, unknown, Bus | PoolApi>

export type Loaders = Readonly<Record<Name, () => Promise<{ readonly default: WorkerLayer }>>>

export const loaders: Loaders = {
  router: () => import("./Router/Router.js").then(({ layer }) => ({ default: layer() })),
  gateway: () => import("./Gateway/GatewayWorker.js"),
  dashboard: () => import("./Dashboard/DashboardWorker.js"),
  supervisor: () => import("./Registry/RegistryWorker.js"),
  logtail: () => import("./LogTail/LogTailWorker.js"),
  sinkhole: () => import("./Sinkhole/SinkholeWorker.js")
}

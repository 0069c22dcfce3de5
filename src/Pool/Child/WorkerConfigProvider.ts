import * as ConfigProvider from "effect/ConfigProvider"
import * as Context from "effect/Context"
import type { WorkerSpec } from "../Config/PoolConfig.js"

/** Who a worker is, for status reports. A service in the pool's own process has one too. */
export class WorkerIdentity extends Context.Tag("effect-beekeeper/Identity")<WorkerIdentity, {
  readonly host: string
  readonly pool: string
  /** Its name in pool.config.json. */
  readonly worker: string
  readonly pid: number
}>() {}

/** A worker's name as one word, for its log file and its log entries: `./shop/cart.ts` gives `shop-cart`. */
export const slug = (worker: string): string =>
  worker.replace(/\.[cm]?[jt]sx?$|::Worker$/, "").split(/[^\p{L}\p{N}_]+/u).filter(Boolean).join("-").toLowerCase()
    .slice(-60) || "worker"

/** What Effect's `Config` reads: the worker's settings, and then the environment. */
export const configProvider = ({ name: _, own, ...known }: Partial<WorkerSpec>): ConfigProvider.ConfigProvider =>
  ConfigProvider.orElse(ConfigProvider.fromJson({ ...own, ...known }), () => ConfigProvider.fromEnv())

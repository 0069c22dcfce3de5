/** What Effect's `Config` reads in a worker: its settings in pool.config.json, and then the environment. */
import * as ConfigProvider from "effect/ConfigProvider"
import type { WorkerSpec } from "../Config/PoolConfig.js"

export const configProvider = ({ name: _, own, ...known }: Partial<WorkerSpec>): ConfigProvider.ConfigProvider =>
  ConfigProvider.orElse(ConfigProvider.fromJson({ ...own, ...known }), () => ConfigProvider.fromEnv())

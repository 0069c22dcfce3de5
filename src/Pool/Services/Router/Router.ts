/** The built-in worker that carries calls from frontend buses to the backend, and notifications back. */
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus, BusError, ConfigFileError } from "../../../Bus/Bus.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import type { Options } from "./RouterOptions.js"

export type { Options }

/** A router on the current bus. A pool runs one as `"router"`; use this to add a tracer or a logger of your own. */
export const layer = (
  options: Options = {}
): Layer.Layer<never, BusError | CacheError | ConfigError | ConfigFileError, Bus> =>
  Layer.scopedDiscard(Effect.flatMap(Effect.promise(() => import("./RouterStartup.js")), ({ start }) => start(options)))

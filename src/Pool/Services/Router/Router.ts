/**
 * Lets untrusted clients, such as browsers, call your services without access to the backend broker.
 *
 * A router takes their calls from frontend buses, adds the authentication data of their sessions, and brings responses
 * and notifications back. A pool runs one as the worker `"router"`, so you need this module only to run one from code.
 * For clients that speak HTTP, see `Gateway` in `effect-beekeeper/gateway`.
 */
declare module "./Router.js" {}

import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Bus, BusError, ConfigFileError } from "../../../Bus/Bus.js"
import type { CacheError } from "../../../Worker/Cache/CacheError.js"
import type { Options } from "./RouterOptions.js"

export type { Options }

/**
 * Runs a router between the frontend buses and the current `Bus`, which is the backend.
 *
 * Use it in place of a pool's built-in `"router"` to add a tracer or a logger, or to run a router without a pool.
 * Without `expose`, clients can reach every service of yours.
 *
 * @example
 * ```ts
 * import { Router } from "effect-beekeeper"
 *
 * // As a worker's module in a pool, which provides the backend bus.
 * export default Router.layer({
 *   frontends: [{ id: "frontend-1", url: "mqtt://127.0.0.1:11883" }],
 *   expose: ["account", "shop.*"]
 * })
 * ```
 */
export const layer = (
  options: Options = {}
): Layer.Layer<never, BusError | CacheError | ConfigError | ConfigFileError, Bus> =>
  Layer.scopedDiscard(Effect.flatMap(Effect.promise(() => import("./RouterStartup.js")), ({ start }) => start(options)))

/** The options of `Router.layer`. */
import type * as Duration from "effect/Duration"
import type { Options as BusOptions } from "../../../Bus/Bus.js"

/**
 * The options of `Router.layer`. Except for the two lists of buses, one that you leave out is read from the worker's
 * settings, under a name such as `session_timeout`.
 */
export interface Options {
  /** The role of the frontend buses, which their clients must use too. Default: `"frontend"`. */
  readonly frontendRole?: string | undefined
  /** The frontend buses, each with its `id`. Default: those of that role in `bus.config.json`. */
  readonly frontends?: ReadonlyArray<BusOptions> | undefined
  /** The other backend buses, whose routers share the sessions. In a pool, the default is from `bus.config.json`. */
  readonly backends?: ReadonlyArray<BusOptions> | undefined
  /** The services that may be reached. `shop.*` is every service below `shop`. Default: all but the built-in ones. */
  readonly expose?: ReadonlyArray<string> | undefined
  /** The user properties of a frontend's requests that reach the workers, such as `locale`. Default: none. */
  readonly forwardProperties?: ReadonlyArray<string> | undefined
  /** How long a session lasts with no request. Default: 30 minutes. */
  readonly sessionTimeout?: Duration.DurationInput | undefined
  /** Where sessions are saved, or `false`. Default: a file in the pool's state folder, and none outside a pool. */
  readonly sessionFile?: string | false | undefined
  /**
   * How long a bus's last router, when it stops, goes on delivering notifications and streams after its calls are
   * answered. Default: 2 seconds.
   */
  readonly shutdownWait?: Duration.DurationInput | undefined
  /** The largest payload of a request, in bytes. Default: 1 MiB. */
  readonly maxRequestSize?: number | undefined
  /** Requests a second from one client; 0 is no limit. Default: 200. */
  readonly rateLimit?: number | undefined
  /** Requests a second from all clients without a session together; 0 is no limit. Default: 5,000. */
  readonly anonymousRateLimit?: number | undefined
}

/**
 * Runs an MQTT 5 broker inside this process, so that there is none to install.
 *
 * Use it for development, for tests over real sockets, and for a deployment on one host. It keeps everything in memory.
 * To connect to a broker, this one included, use `Bus`.
 */
declare module "./Broker.js" {}

import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Listener, Options, TlsOptions, User } from "./Broker/BrokerOptions.js"
import type { Limits } from "./Broker/Limits.js"
import { ListenError } from "./ListenError.js"

export { type Limits, type Listener, ListenError, type Options, type TlsOptions, type User }

/** The service that `Broker.layer` provides. Yield it to learn where the broker listens, as after asking for port 0. */
export class Broker extends Context.Tag("effect-beekeeper/Broker")<Broker, {
  /** The address of the first listener, with its real port. */
  readonly url: string
  /** The address of each listener, in the order given. */
  readonly urls: ReadonlyArray<string>
}>() {}

const loadListeners = Effect.promise(() => import("./Broker/Listeners.js"))

/**
 * Runs a broker until the layer is released. With no options, it listens on `127.0.0.1:1883` and accepts any login.
 *
 * It fails with a `ListenError` if a port is in use or an option is wrong. For a test that needs no sockets,
 * `Bus.layerMemory` is simpler.
 *
 * @example
 * ```ts
 * import { Effect, Layer } from "effect"
 * import { Broker, Bus } from "effect-beekeeper"
 *
 * // A broker on a free port, and a bus that is connected to it.
 * const LocalBus = Layer.unwrapEffect(Effect.map(Broker.Broker, ({ url }) => Bus.layer(url))).pipe(
 *   Layer.provide(Broker.layer({ listeners: [{ port: 0 }] }))
 * )
 * ```
 */
export const layer = (options: Options = {}): Layer.Layer<Broker, ListenError> =>
  Layer.scoped(Broker, Effect.flatMap(loadListeners, ({ serve }) => serve(options)))

/** An MQTT 5 broker inside this process, for development, tests and one host. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type { Listener, Options, TlsOptions, User } from "./Broker/BrokerOptions.js"
import type { Limits } from "./Broker/Limits.js"
import { ListenError } from "./ListenError.js"

export { type Limits, type Listener, ListenError, type Options, type TlsOptions, type User }

/** A running broker. */
export class Broker extends Context.Tag("effect-beekeeper/Broker")<Broker, {
  /** The address of the first listener, with its real port. */
  readonly url: string
  /** The address of each listener, in the order given. */
  readonly urls: ReadonlyArray<string>
}>() {}

const loadListeners = Effect.promise(() => import("./Broker/Listeners.js"))

/** Runs a broker until the layer is released. Its code is loaded only then, so importing this module costs little. */
export const layer = (options: Options = {}): Layer.Layer<Broker, ListenError> =>
  Layer.scoped(Broker, Effect.flatMap(loadListeners, ({ serve }) => serve(options)))

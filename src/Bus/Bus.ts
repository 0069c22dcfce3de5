/**
 * Connects to the MQTT 5 broker that clients and workers talk through.
 *
 * Provide one of its layers to your program: `layer` for a URL, `layerConfig` for a bus in `bus.config.json`, or
 * `layerMemory` in tests. A pool provides a bus to its workers. For plain MQTT messages, use `publish` and `subscribe`
 * on the `Bus.Bus` service. To run a broker in this process, see `Broker`.
 */
declare module "./Bus.js" {}

import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Redacted from "effect/Redacted"
import type { BusError } from "./BusError.js"
import * as BusLayer from "./BusLayer.js"
import type { BusOptions } from "./BusOptions.js"
import type { Bus } from "./BusService.js"
import { IN_MEMORY } from "./BusSettings.js"
import { ConfigFileError } from "./Config/ConfigFileError.js"
import { driverFor } from "./DriverSelection.js"
import { withoutNulls } from "./internal/BusOptionCheck.js"
import * as OptionCheck from "./internal/OptionCheck.js"
import * as MqttDriver from "./Mqtt/MqttDriver.js"
import type { Dial } from "./Mqtt/Socket/Endpoint.js"
import * as MemorySocket from "./Mqtt/Socket/MemorySocket.js"

export { BusError } from "./BusError.js"
export type { BusOptions as Options, TlsOptions } from "./BusOptions.js"
export { Bus } from "./BusService.js"
export type {
  BusService as Service,
  Message,
  Published,
  PublishOptions,
  SubscribeOptions,
  Subscription
} from "./BusService.js"
export { ConfigFileError } from "./Config/ConfigFileError.js"
export type { ConnackProperties, ConnectionState } from "./ConnectionState.js"
export { connectionState, online } from "./ConnectionStreams.js"

/**
 * Connects to the broker at a URL, or as the options say. With no argument, that is `mqtt://localhost:1883`.
 *
 * The layer is ready once the broker has accepted the connection. It fails with a `BusError` at once if the login or
 * the certificate is wrong, and after the `timeout` if the broker is absent. Once connected, it reconnects by itself.
 * To share a pool's settings, use `Bus.layerConfig`; in tests, use `Bus.layerMemory`.
 *
 * @example
 * ```ts
 * import { Config, Effect, Layer } from "effect"
 * import { Bus } from "effect-beekeeper"
 *
 * const Local = Bus.layer("mqtt://localhost:1883")
 *
 * const Production = Layer.unwrapEffect(Effect.map(Config.redacted("BUS_PASSWORD"), (password) =>
 *   Bus.layer({ url: "mqtts://broker.example.com", username: "backend", password })))
 * ```
 */
export const layer = (target: string | Redacted.Redacted | BusOptions = {}): Layer.Layer<Bus, BusError> =>
  BusLayer.make(Effect.flatMap(Effect.suspend(() => BusLayer.optionsOf(target)), driverFor))

/**
 * Connects to a bus that `bus.config.json` describes.
 *
 * Use it in a script or a web server that calls a pool's workers, so that both read the same settings. It fails with a
 * `ConfigFileError` if the file is missing or wrong, and otherwise behaves as `Bus.layer`.
 *
 * @example
 * ```ts
 * import { Effect } from "effect"
 * import { Bus, Client } from "effect-beekeeper"
 *
 * const BusLive = Bus.layerConfig({ configDir: "./config" })
 *
 * console.log(await Effect.runPromise(Effect.provide(Client.call("shop.cart.count"), BusLive)))
 * ```
 */
export const layerConfig = (options: {
  /**
   * The folder that holds the file. Default: `BEEKEEPER_CONFIG_DIR`, or else the first of `~/.config/beekeeper`,
   * `/etc/beekeeper` and `./config` that holds a config file.
   */
  readonly configDir?: string | undefined
  /** The `bus_id` of the bus. Default: the only bus in the file, or the one marked `"default": true`. */
  readonly busId?: string | undefined
} = {}): Layer.Layer<Bus, BusError | ConfigFileError> =>
  Layer.unwrapEffect(Effect.gen(function* () {
    const text = OptionCheck.ofType("string")
    const problem = OptionCheck.problem({ options }, { options: OptionCheck.object })
      ?? OptionCheck.problem(withoutNulls(options), { configDir: text, busId: text })
    if (problem !== undefined) return yield* new ConfigFileError({ message: `Cannot read the config: ${problem}` })
    const BusConfig = yield* Effect.promise(() => import("./Config/BusConfig.js"))
    return layer(yield* BusConfig.select(options))
  }))

/**
 * A private bus for tests: the real client on the embedded broker, with no network between them.
 *
 * Workers, schemas and errors behave as in production, and its timers follow `TestClock`. Each build of the layer is a
 * separate bus, so give a worker and its client the same one with `Layer.provideMerge`. To test over real sockets, use
 * `Broker.layer`.
 *
 * @example
 * ```ts
 * import { Effect, Layer, Schema } from "effect"
 * import { Authorization, Bus, Client, Method, Service, Worker } from "effect-beekeeper"
 *
 * const Maths = Service.make("maths", { double: Method.call({ params: Schema.Number, result: Schema.Number }) })
 *
 * const TestBus = Worker.layer(Maths, { double: (n) => Effect.succeed(n * 2) }).pipe(
 *   Layer.provide(Authorization.allowAll),
 *   Layer.provideMerge(Bus.layerMemory)
 * )
 *
 * const program = Effect.flatMap(Client.make(Maths), (maths) => maths.double(21))
 * console.log(await Effect.runPromise(Effect.provide(program, TestBus))) // 42
 * ```
 */
export const layerMemory: Layer.Layer<Bus> = BusLayer.make(Effect.gen(function* () {
  const Engine = yield* Effect.promise(() => import("./Broker/Engine.js"))
  const engine = yield* Engine.make()
  const dial: Dial = (onOpen) => {
    const [ours, theirs] = MemorySocket.pair()
    engine.accept(theirs)
    ours.defer(() => onOpen(ours))
    return () => ours.destroy()
  }
  return yield* MqttDriver.make({ keepAlive: 0 }, [{ label: IN_MEMORY, dial }])
})).pipe(Layer.orDie)

/** The message bus: an MQTT 5 connection as a service, and the layers that provide it. */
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
export { connectionState, online } from "./Online.js"

/** Connects to the broker at a URL, or as the options say. The layer is ready once the broker has accepted. */
export const layer = (target: string | Redacted.Redacted | BusOptions = {}): Layer.Layer<Bus, BusError> =>
  BusLayer.make(Effect.flatMap(Effect.suspend(() => BusLayer.optionsOf(target)), driverFor))

/** Connects to a bus of `bus.config.json`: the one with `busId`, or the default one. */
export const layerConfig = (
  options: { readonly configDir?: string | undefined, readonly busId?: string | undefined } = {}
): Layer.Layer<Bus, BusError | ConfigFileError> =>
  Layer.unwrapEffect(Effect.gen(function* () {
    const text = OptionCheck.ofType("string")
    const problem = OptionCheck.problem({ options }, { options: OptionCheck.object })
      ?? OptionCheck.problem(withoutNulls(options), { configDir: text, busId: text })
    if (problem !== undefined) return yield* new ConfigFileError({ message: `Cannot read the config: ${problem}` })
    const BusConfig = yield* Effect.promise(() => import("./Config/BusConfig.js"))
    return layer(yield* BusConfig.select(options))
  }))

/** A private bus for tests: the embedded broker with no network under it. It follows `TestClock`. */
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

/** The message bus in a browser: an MQTT 5 connection over WebSocket to a frontend broker. */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Redacted from "effect/Redacted"
import { type BusError, invalid } from "./BusError.js"
import * as BusLayer from "./BusLayer.js"
import type { BusOptions } from "./BusOptions.js"
import type { Bus } from "./BusService.js"
import * as MqttDriver from "./Mqtt/MqttDriver.js"
import { PERIOD_SECONDS } from "./Mqtt/MqttSettings.js"
import { dialer } from "./Mqtt/Socket/BrowserDialer.js"
import * as Endpoint from "./Mqtt/Socket/Endpoint.js"

export { BusError } from "./BusError.js"
export { Bus } from "./BusService.js"
export type {
  BusService as Service,
  Message,
  Published,
  PublishOptions,
  SubscribeOptions,
  Subscription
} from "./BusService.js"
export type { ConnackProperties, ConnectionState } from "./ConnectionState.js"
export { connectionState, online } from "./Online.js"

/** Where a frontend bus is, and how to behave on it. */
export interface Options extends Pick<BusOptions, "username" | "password" | "timeout" | "keepAlive"> {
  /** `ws://` or `wss://`, which may hold a user and a password. A list is tried in random order. */
  readonly url: NonNullable<BusOptions["url"]>
  /** The role of the frontend buses. Default: `"frontend"`. */
  readonly role?: string | undefined
  /** The role of the buses that the routers carry calls to. Default: `"backend"`. */
  readonly forwardTo?: string | undefined
}

/** Connects to a frontend broker, and reconnects with the same client id. It is ready once the broker has accepted. */
export const layer = (target: string | Redacted.Redacted | Options): Layer.Layer<Bus, BusError> =>
  BusLayer.make(Effect.gen(function* () {
    const given = yield* BusLayer.optionsOf(target)
    if (given.url === undefined) return yield* invalid("The bus's url is missing: expected ws:// or wss://")
    const { forwardTo = "backend", keepAlive = PERIOD_SECONDS * 1000, role = "frontend" } = given
    const options: BusOptions = { ...given, id: role, forwardTo, keepAlive }
    return yield* MqttDriver.make(options, yield* Endpoint.fromOptions(options, dialer))
  }))

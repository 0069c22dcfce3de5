/**
 * Connects a web page to a frontend broker, over WebSocket. Routers carry its calls from there to the workers.
 *
 * Give `Bus.layer` to `PromiseClient.connect`, or provide it to an effect that uses `Client`. To call a gateway over
 * HTTP with no broker, use `JsonRpc.layerHttp`.
 */
declare module "./BrowserBus.js" {}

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
export { connectionState, online } from "./ConnectionStreams.js"

/**
 * The options of `Bus.layer` in a browser. Pass them in place of a URL to set a login, roles or timeouts. Anyone can
 * read a login that is in a page, so it protects nothing. The default `keepAlive` here is 20 seconds.
 */
export interface Options extends Pick<BusOptions, "username" | "password" | "timeout" | "keepAlive"> {
  /** `ws://` or `wss://`, which may hold a user and a password. A list is tried in random order. */
  readonly url: NonNullable<BusOptions["url"]>
  /** The role of the frontend buses, which must be the routers' `frontend_role`. Default: `"frontend"`. */
  readonly role?: string | undefined
  /** The role of the buses that the routers carry calls to. Default: `"backend"`. */
  readonly forwardTo?: string | undefined
}

/**
 * Connects to a frontend broker over WebSocket. The layer is ready once the broker has accepted the connection.
 *
 * It reconnects by itself with the same client id, so it keeps its session; a reloaded page has to log in again.
 * Notifications that are sent while it is offline are lost, and `Bus.online` tells you when that is.
 *
 * @example
 * ```ts
 * import { Bus, PromiseClient } from "effect-beekeeper/browser"
 *
 * const connection = await PromiseClient.connect(Bus.layer("wss://shop.example/mqtt"))
 * await connection.listen("shop.cart.*", ({ method, params }) => console.log(method, params))
 * ```
 */
export const layer = (target: string | Redacted.Redacted | Options): Layer.Layer<Bus, BusError> =>
  BusLayer.make(Effect.gen(function* () {
    const given = yield* BusLayer.optionsOf(target)
    if (given.url === undefined) return yield* invalid("The bus's url is missing: expected ws:// or wss://")
    const { forwardTo = "backend", keepAlive = PERIOD_SECONDS * 1000, role = "frontend" } = given
    const options: BusOptions = { ...given, id: role, forwardTo, keepAlive }
    return yield* MqttDriver.make(options, yield* Endpoint.fromOptions(options, dialer))
  }))

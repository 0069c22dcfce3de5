/** Which driver serves a bus's options, in Node. */
import * as Effect from "effect/Effect"
import type { BusError } from "./BusError.js"
import type { BusOptions } from "./BusOptions.js"
import type { Driver } from "./Driver.js"
import * as MqttDriver from "./Mqtt/MqttDriver.js"
import * as Endpoint from "./Mqtt/Socket/Endpoint.js"
import { dialer } from "./Mqtt/Socket/NodeDialer.js"

export const driverFor = (options: BusOptions): Effect.Effect<Driver, BusError> =>
  Effect.flatMap(Endpoint.fromOptions(options, dialer(options.tls)), (all) => MqttDriver.make(options, all, true))

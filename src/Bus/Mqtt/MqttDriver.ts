/** The driver for MQTT 5 brokers. */
import * as Effect from "effect/Effect"
import type { BusError } from "../BusError.js"
import type { BusOptions } from "../BusOptions.js"
import type { Driver, MainConnection } from "../Driver.js"
import { withoutNulls } from "../internal/BusOptionCheck.js"
import { MqttConnection, type MqttDriver } from "./MqttConnection.js"
import * as MqttSettings from "./MqttSettings.js"
import { publish, subscribe } from "./PublishSubscribe.js"
import type { Endpoint } from "./Socket/Endpoint.js"

/** With `logsBlocks`, the main connection logs a blocked event loop. */
export const make = (
  options: BusOptions,
  endpoints: ReadonlyArray<Endpoint>,
  logsBlocks: boolean = false
): Effect.Effect<Driver, BusError> =>
  Effect.map(MqttSettings.make(options, endpoints), (settings) => {
    const main = Effect.suspend(() => MqttConnection.make(driver, { logsBlocks }))
    const driver: MqttDriver = {
      settings,
      connect: (options) => MqttConnection.make(driver, options),
      connectMain: Effect.map(main, (connection): MainConnection => ({
        connection,
        publish: (topic, payload, options) => publish(connection, topic, payload, withoutNulls(options ?? {})),
        subscribe: (filters, options) => subscribe(connection, filters, withoutNulls(options ?? {}))
      }))
    }
    return driver
  })

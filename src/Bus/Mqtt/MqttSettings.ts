/** The options that only MQTT has, checked and with their defaults. */
import * as Effect from "effect/Effect"
import type { BusError } from "../BusError.js"
import type { BusOptions } from "../BusOptions.js"
import * as BusSettings from "../BusSettings.js"
import type { Endpoint } from "./Socket/Endpoint.js"

export interface MqttSettings extends BusSettings.BusSettings {
  readonly endpoints: ReadonlyArray<Endpoint>
  /** As announced in CONNECT. The broker waits for us one and a half times as long. */
  readonly keepAliveSeconds: number
  /** Caps the keep-alive on our side: we ping twice a period, and wait one and a half for the broker. */
  readonly longestPeriodSeconds: number
  readonly orderedAcks: boolean
}

/**
 * By default the broker waits for a blocked event loop longer than a pool's `hang_timeout` does, or it would give the
 * worker's calls to another. We wait less for a silent broker.
 */
export const KEEP_ALIVE_SECONDS = 60
export const PERIOD_SECONDS = 20

export const make = (options: BusOptions, endpoints: ReadonlyArray<Endpoint>): Effect.Effect<MqttSettings, BusError> =>
  Effect.zipWith(
    BusSettings.make(options, endpoints.map(({ label }) => label)),
    BusSettings.millisOf("keepAlive", options.keepAlive ?? KEEP_ALIVE_SECONDS * 1000),
    (common, keepAlive) => ({
      ...common,
      endpoints,
      keepAliveSeconds: Math.min(Math.ceil(keepAlive / 1000), 0xffff),
      longestPeriodSeconds: options.keepAlive === undefined ? PERIOD_SECONDS : Infinity,
      orderedAcks: options.orderedAcks ?? false
    })
  )

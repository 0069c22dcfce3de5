/** The broker's limits, with their defaults and allowed ranges. */
import * as Duration from "effect/Duration"
import * as Option from "effect/Option"
import { quote } from "../internal/SafeText.js"
import { MAX_SIZE } from "../Mqtt/Packet/Publish.js"

/**
 * The limits on what the embedded broker holds and how long it waits. Lower them to protect a small host, or raise them
 * for long backlogs. Sizes are in bytes.
 */
export interface Limits {
  /** The largest packet taken from a client, announced in CONNACK. Default: 16 MiB. */
  readonly maxPacketSize?: number | undefined
  /** Connected clients, over all listeners. Default: 10,000. */
  readonly maxConnections?: number | undefined
  /** Subscriptions of one client. Default: 20,000. */
  readonly maxSubscriptions?: number | undefined
  /** Messages held for one shared group, or for one client. Default: 100,000. */
  readonly maxQueuedMessages?: number | undefined
  /** Memory held for one shared group, or for one client. Default: 256 MiB. */
  readonly maxQueuedBytes?: number | undefined
  /** Memory held for all shared groups together, and again for all clients together. Default: 1 GiB. */
  readonly maxTotalQueuedBytes?: number | undefined
  /** Retained messages, over all topics. Default: 50,000. */
  readonly maxRetainedMessages?: number | undefined
  /** Memory held for retained messages. Default: 128 MiB. */
  readonly maxRetainedBytes?: number | undefined
  /** How many times a shared group delivers an unacknowledged message before dropping it. Default: 3. */
  readonly maxDeliveries?: number | undefined
  /** How long a new connection may take to send CONNECT. Default: 10 seconds. */
  readonly connectTimeout?: Duration.DurationInput | undefined
  /** How long a shared group keeps its backlog after its last member has died. Default: 10 seconds. */
  readonly orphanTimeout?: Duration.DurationInput | undefined
}

/** Durations are in milliseconds. */
export type ResolvedLimits = { readonly [Name in keyof Limits]-?: number }

const MiB = 1024 * 1024

/** Small, because a CONNECT is buffered before its sender has logged in. */
export const MAX_CONNECT_SIZE = 64 * 1024

/** Parsing a larger SUBSCRIBE or UNSUBSCRIBE would hold up every other client. */
export const MAX_CONTROL_SIZE = 2 * MiB

/** Milliseconds for a client to read its DISCONNECT before the socket is destroyed. */
export const LINGER = 1000

const shown = (value: unknown): string => typeof value === "string" ? `the string ${quote(value)}` : String(value)

/** Throws a `RangeError` that names the limit at fault. */
export const resolve = (limits: Limits = {}): ResolvedLimits => {
  const count = (name: keyof Limits, fallback: number, least: number, most: number = 2 ** 53 - 1): number => {
    const value = limits[name] ?? fallback
    if (typeof value === "number" && Number.isInteger(value) && value >= least && value <= most) return value
    const range = most === 2 ** 53 - 1 ? `of at least ${least}` : `from ${least} to ${most}`
    throw new RangeError(`limits.${name} must be a whole number ${range}, not ${shown(value)}`)
  }
  const millis = (name: "connectTimeout" | "orphanTimeout", least: number): number => {
    const duration = Duration.decodeUnknown(limits[name] ?? 10_000)
    const value = Option.isSome(duration) && !Number.isNaN(limits[name]) ? Duration.toMillis(duration.value) : -1
    if (value >= least && value <= 86_400_000) return value
    throw new RangeError(`limits.${name} must be a duration from ${least} ms to one day, not ${shown(limits[name])}`)
  }
  return {
    maxPacketSize: count("maxPacketSize", 16 * MiB, 128, MAX_SIZE - 16),
    maxConnections: count("maxConnections", 10_000, 1),
    maxSubscriptions: count("maxSubscriptions", 20_000, 1),
    maxQueuedMessages: count("maxQueuedMessages", 100_000, 1),
    maxQueuedBytes: count("maxQueuedBytes", 256 * MiB, 1),
    maxTotalQueuedBytes: count("maxTotalQueuedBytes", 1024 * MiB, 1),
    maxRetainedMessages: count("maxRetainedMessages", 50_000, 0),
    maxRetainedBytes: count("maxRetainedBytes", 128 * MiB, 0),
    maxDeliveries: count("maxDeliveries", 3, 1),
    connectTimeout: millis("connectTimeout", 1),
    orphanTimeout: millis("orphanTimeout", 0)
  }
}

/** What metrics and health send over a worker process's IPC channel. The worker's own code can use it too. */
import * as Predicate from "effect/Predicate"
import { isSnapshot, type Snapshot } from "./MetricsSnapshot.js"

/** From the pool. `foreign` has the services with workers that do not know delivery probes. */
export type Query =
  | { readonly bkpr: "metrics" }
  | { readonly bkpr: "delivery", readonly foreign: ReadonlyArray<string> }

/** From the process. One of an earlier release has no `probes`, and answers no `delivery`. */
export type MetricsReport =
  | { readonly bkpr: "metrics", readonly snapshot: Snapshot }
  | { readonly bkpr: "subscribed", readonly value: boolean, readonly probes?: unknown }
  | { readonly bkpr: "delivery", readonly undelivered: ReadonlyArray<string> }

const isNames = (value: unknown): boolean => Array.isArray(value) && value.every(Predicate.isString)

export const isQuery = (message: unknown): message is Query =>
  Predicate.isRecord(message)
  && (message.bkpr === "delivery" ? isNames(message.foreign) : message.bkpr === "metrics" && !("snapshot" in message))

export const isMetricsReport = (message: unknown): message is MetricsReport =>
  Predicate.isRecord(message) && (
    (message.bkpr === "metrics" && isSnapshot(message.snapshot))
    || (message.bkpr === "subscribed" && Predicate.isBoolean(message.value))
    || (message.bkpr === "delivery" && isNames(message.undelivered))
  )

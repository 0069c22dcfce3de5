import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Effect, Layer } from "effect"
import { Client } from "effect-beekeeper"
import { layerPool } from "../pool.js"
import { collector } from "./collector.js"
import { Shop } from "./contract.js"
import { tracer } from "./tracer.js"

const checkout = Effect.flatMap(Client.make(Shop), (shop) => shop.order({ sku: "honey" })).pipe(Effect.withSpan("checkout"))

NodeRuntime.runMain(Effect.scoped(Effect.gen(function* () {
  process.env.OTEL_EXPORTER_OTLP_ENDPOINT ??= yield* collector
  // Each process sends its last spans as it stops.
  yield* Effect.provide(checkout, Layer.merge(layerPool(new URL("config", import.meta.url)), tracer("client")))
})))
